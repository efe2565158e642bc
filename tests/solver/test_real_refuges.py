"""Mesh files, outlines, separate parts and habitats, from the file to the action."""

import json

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
from cases import ROOT, assert_meets, box, case, interval, model, solve
from scipy.spatial.transform import Rotation

import fe_refuge

BA, ACTION_8_BY_6 = "branching-annihilation", 4.6586607


def grid(width=8, height=6, nx=4, ny=3, shift=0):
    x, y = np.meshgrid(
        np.linspace(0, width, nx + 1) + shift, np.linspace(0, height, ny + 1), indexing="ij"
    )
    corner = (np.arange(nx)[:, None] * (ny + 1) + np.arange(ny)).ravel()
    cells = np.vstack([corner[:, None] + each for each in ([0, ny + 1, ny + 2], [0, ny + 2, 1])])
    return np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()]), cells


def written(path, points, cells, **data):
    meshio.write(path, meshio.Mesh(points, [("triangle", cells)], **data))
    return {"file": path}


def tagged(path, line_x):
    """An 8 × 6 mesh with the regions 1 (x < 4) and 2, and the line x = `line_x` tagged 7."""
    points, cells = grid()
    line = np.flatnonzero(points[:, 0] == line_x)
    tags = [np.full(len(line) - 1, 7), 1 + (points[cells, 0].mean(axis=1) > 4)]
    blocks = [("line", np.column_stack([line[:-1], line[1:]])), ("triangle", cells)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags}
    meshio.write(path, meshio.Mesh(points, blocks, cell_data=data), "gmsh22", binary=False)
    return {"file": path}


@pytest.mark.parametrize("seed", range(3))
def test_moving_renumbering_and_rescaling_change_only_what_they_must(tmp_path, seed):
    random = np.random.default_rng(seed)
    (points, cells), factor = grid(), 10 ** random.uniform(-4, 4)
    order = random.permutation(len(points))
    points = factor * (
        Rotation.random(rng=random).apply(points[order]) + random.uniform(-1e3, 1e3, 3)
    )
    cells = random.permuted(random.permutation(np.argsort(order)[cells]), axis=1)
    result = solve({"name": BA, "diffusion": factor**2}, written(tmp_path / "a.vtu", points, cells))
    assert_meets(result, ACTION_8_BY_6 * factor**2)


def test_a_mesh_with_no_interior_node_is_refined(tmp_path):
    assert_meets(
        solve(BA, written(tmp_path / "a.vtu", *grid(4, 3, 1, 1)) | {"scale": 2}), ACTION_8_BY_6
    )


def test_the_longest_lived_part_decides(tmp_path):
    pieces = [grid(7, 6, shift=20), grid(), grid(1, 1, shift=40)]
    points = np.vstack([each[0] for each in pieces])
    cells = np.vstack([each[1] + index * len(each[0]) for index, each in enumerate(pieces)])
    result = solve(BA, written(tmp_path / "a.vtu", points, cells))
    assert_meets(result, ACTION_8_BY_6)
    assert [part.measure for part in result.parts] == pytest.approx([48, 42, 1])
    assert [part.status for part in result.parts] == ["converged", "converged", "no-population"]
    assert result.parts[1].action == pytest.approx(solve(BA, box(7, 6)).action, rel=1e-3)


def test_edges_are_set_by_tag(tmp_path):
    refuge = tagged(tmp_path / "a.msh", 0)
    assert_meets(
        solve(BA, refuge | {"boundaries": {7: "reflecting"}}),
        solve(BA, box(16, 6)).action / 2,
        1e-4,
    )
    with pytest.raises(fe_refuge.InputError, match="Known: 7"):
        solve(BA, refuge | {"boundaries": {"shore": "reflecting"}})


def test_an_absorbing_line_cuts_a_refuge_in_two(tmp_path):
    refuge = tagged(tmp_path / "a.msh", 2) | {"boundary": "reflecting"}
    result = solve(BA, refuge | {"boundaries": {7: "absorbing"}})
    assert result.refuge.parts == 2
    assert_meets(result, 3 * solve(BA, interval(12)).action, 1e-4)
    with pytest.raises(fe_refuge.InputError, match="inside the refuge"):
        solve(BA, refuge | {"boundaries": {7: "reflecting"}})


def test_habitat_by_expression():
    assert_meets(solve(model("sis", R0="1 + 0.3*x"), box(10, 6)), 5.84878, 2e-5)
    assert_meets(
        solve(model("sis", R0=2.5) | {"diffusion": "0.5 + 0.1*x"}, box(9, 7)), 6.64216, 2e-5
    )


def test_habitat_by_a_field_of_the_mesh(tmp_path):
    points, cells = grid(10, 6)
    refuge = written(
        tmp_path / "a.vtu", points, cells, point_data={"quality": 1 + 0.3 * points[:, 0]}
    )
    assert_meets(solve(model("sis", R0={"field": "quality"}), refuge), 5.84878, 2e-5)


def test_habitat_by_a_raster(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    values = np.tile(1 + 0.3 * (np.arange(28) / 2 - 1.75), (20, 1))
    place = {"transform": rasterio.Affine(0.5, 0, -2, 0, -0.5, 8), "crs": "EPSG:32633"}
    with rasterio.open(
        tmp_path / "r.tif", "w", "GTiff", 28, 20, 1, dtype="float64", **place
    ) as file:
        file.write(values, 1)
    assert_meets(solve(model("sis", R0={"raster": tmp_path / "r.tif"}), box(10, 6)), 5.84878, 2e-5)


def test_a_source_beside_a_sink_by_region(tmp_path):
    refuge = tagged(tmp_path / "a.msh", 0) | {"boundary": "reflecting"}
    result = solve(model("sis", R0={"regions": {1: 3, 2: 0.5}}), refuge)
    line = solve(model("sis", R0="1.75 - 1.25*tanh(300*(x - 4))"), interval(8, "reflecting"))
    assert_meets(result, 6 * line.action, 3e-4)
    with pytest.raises(fe_refuge.InputError, match="Add one for 2"):
        solve(model("sis", R0={"regions": {1: 3}}), refuge)


def test_a_narrow_source_in_a_wide_sink_is_found():
    species = model("sis", R0="0.5 + 3*exp(-(x - 13.3)^2)")
    assert_meets(solve(species, interval(400)), solve(species, interval(30)).action, 3e-4)


def test_a_habitat_works_with_an_allee_effect():
    # A nucleus forms in the poor spot, so the action lies between those of its two extremes.
    poor, good, mixed = (
        solve(model("allee", gamma=gamma), interval(60, "periodic")).action
        for gamma in (0.96, 0.94, "0.94 + 0.02*exp(-((x - 17)/15)^2)")
    )
    assert poor < mixed < poor + 0.1 * (good - poor)


@pytest.mark.parametrize(
    ("species", "words"),
    [
        ({"name": BA, "diffusion": "x - 1"}, "must be positive"),
        (model("sis", R0="2 + z"), "no coordinate z"),
    ],
)
def test_a_bad_habitat_is_refused(species, words):
    with pytest.raises(fe_refuge.InputError, match=words):
        solve(species, box(8, 6))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_dolfinx_mesh_is_a_refuge(cell):
    mesh = dolfinx.mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [8, 6]], [4, 3], dolfinx.mesh.CellType[cell]
    )
    assert_meets(solve(fe_refuge.load_model(BA), mesh), ACTION_8_BY_6)


def outline(path, x, y):
    ring = np.column_stack([5e5 + 1e3 * np.append(x, x[0]), 1e3 * np.append(y, y[0])]).tolist()
    path.write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    return {"file": path, "crs": "EPSG:6933"}


def test_an_outline_in_metres_is_solved_in_kilometres(tmp_path):
    # At the equator this equal-area system is stretched, so undo that.
    stretch = 0.8667510
    refuge = outline(
        tmp_path / "a.geojson", stretch * np.array([0, 8, 8, 0]), np.array([0, 0, 6, 6]) / stretch
    )
    assert_meets(solve(BA, refuge), ACTION_8_BY_6, 1e-5)
    angle = np.linspace(0, 2 * np.pi, 5000, endpoint=False)
    refuge = outline(
        tmp_path / "b.geojson", 5 * stretch * np.cos(angle), 5 / stretch * np.sin(angle)
    )
    assert_meets(solve(BA, refuge), 16.44229, 1e-5)


def test_mesh_tells_what_was_read():
    habitat = model("sis", R0={"regions": {"forest": 3, "meadow": 1}})
    found = fe_refuge.inspect_mesh(case(habitat, {"file": ROOT / "meshes" / "valley.msh"}))
    assert (found.boundaries, found.regions, found.parts) == (
        ("cliffs", "lake"),
        ("forest", "meadow"),
        1,
    )
    fields = found.fields
    assert np.array_equal(fields.on_cells["R0"] == 3, fields.on_cells["region forest"] == 1)
    assert set(fields.points[fields.steady["boundary cliffs"] == 1, 1]) == {0, 8}
