"""What must hold for any numbering, position and unit, any encoding, and any damage."""

import contextlib

import meshio
import numpy as np
import pytest
from mesh_samples import (
    HEXA,
    QUAD,
    TRIANGLE,
    edge_measure,
    grid,
    measure,
    read,
    read_cells,
    refusal,
    sizes,
    spatial,
    triangles,
)
from scipy.spatial.transform import Rotation

from fe_refuge.support.errors import InputError

FORMATS = {
    "2.msh": {"file_format": "gmsh22", "binary": False},
    "4.msh": {"file_format": "gmsh", "binary": False},
    "a.vtk": {"file_format": "vtk42", "binary": False},
    "a.vtu": {"binary": False},
    "a.xdmf": {"data_format": "XML"},
    "a.mesh": {},
    "a.inp": {},
    "2-binary.msh": {"file_format": "gmsh22", "binary": True},
    "4-binary.msh": {"file_format": "gmsh", "binary": True},
    "binary.vtk": {"binary": True},
    "binary.vtu": {"binary": True},
}


def sample(folder, name):
    points, cells = triangles(3, 2)
    meshio.write(
        folder / name, meshio.Mesh(spatial(points / 2), [("triangle", cells)]), **FORMATS[name]
    )
    return (folder / name).read_bytes()


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("kind", "counts"), [(TRIANGLE, (4, 3)), (QUAD, (4, 3)), (HEXA, (3, 2, 2))]
)
def test_numbering_position_and_unit_change_only_what_they_must(tmp_path, kind, counts, seed):
    random = np.random.default_rng(seed)
    points, cells = (triangles if kind == TRIANGLE else grid)(*counts)
    points = spatial(points + (seed % 2) * random.uniform(-0.2, 0.2, points.shape))
    plain = read_cells(tmp_path, points, (kind, cells[:5], 1), (kind, cells[5:], 2))

    scale = 10 ** random.uniform(-8, 8)
    moved = scale * (Rotation.random(rng=random).apply(points) + random.uniform(-1e6, 1e6, 3))
    # The second region gets its own copy of the nodes, and so a seam.
    order = random.permutation(2 * len(points))
    first, second = (np.argsort(order)[each] for each in (cells[:5], cells[5:] + len(points)))
    blocks = (kind, random.permutation(second)[:, ::-1], 2), (kind, random.permutation(first), 1)
    mesh = read_cells(tmp_path, np.vstack([moved, moved])[order], *blocks)

    volumes = [measure(mesh, group) / scale**mesh.dimension for group in mesh.regions]
    assert volumes == pytest.approx([measure(plain, group) for group in plain.regions])
    assert edge_measure(mesh) / scale ** (mesh.dimension - 1) == pytest.approx(edge_measure(plain))
    assert len(mesh.points) == len(plain.points)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", [name for name in FORMATS if "binary" not in name])
def test_text_as_people_save_it(tmp_path, name, encoding):
    text = sample(tmp_path, name).decode().replace("\n", "\r\n")
    mesh = read(tmp_path / f"Île verte {name.upper()}", text.encode(encoding))
    assert (measure(mesh), mesh.warnings) == (pytest.approx(1.5), ())


@pytest.mark.parametrize("name", [name for name in FORMATS if "binary" not in name])
def test_a_decimal_comma_is_named(tmp_path, name):
    text = sample(tmp_path, name).decode().replace("1.5", "1,5")
    assert "decimal comma" in refusal(tmp_path / name, text)


# A flat Abaqus file declares no counts and has no end, so a cut between its lines cannot show.
@pytest.mark.parametrize("name", [name for name in FORMATS if name != "a.inp"])
def test_a_truncated_file_is_read_rightly_or_refused(tmp_path, name):
    data = sample(tmp_path, name)
    for end in range(len(data), 0, -11):
        with contextlib.suppress(InputError):
            assert measure(read(tmp_path / name, data[:end])) == pytest.approx(1.5)


@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_gives_a_sound_mesh_or_a_refusal(tmp_path, capfd, name):
    data, random = sample(tmp_path, name), np.random.default_rng(0)
    capfd.readouterr()
    for _ in range(60):
        at, removed, added = random.integers(len(data)), *random.integers(3, size=2)
        noise = random.choice(list(b"0129-e. \n\0\xff"), added).astype(np.uint8).tobytes()
        with contextlib.suppress(InputError):
            mesh = read(tmp_path / name, data[:at] + noise + data[at + removed :])
            assert (sizes(mesh.points, mesh.cells) > 0).all()
            assert len(np.unique(mesh.cells)) == len(mesh.points)
    assert capfd.readouterr() == ("", "")
