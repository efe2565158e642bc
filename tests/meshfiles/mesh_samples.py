"""Small meshes, writers for them, and measures of what was read."""

from math import factorial
from pathlib import Path

import meshio
import numpy as np
import pytest

from fe_refuge.refuge.geometry import EDGES
from fe_refuge.refuge.meshfiles.reading import read_mesh
from fe_refuge.support.errors import InputError
from fe_refuge.support.indices import components

SAMPLES = Path(__file__).parent / "samples"
LINE, TRIANGLE, QUAD, TETRA, HEXA, WEDGE, PYRAMID = range(1, 8)
TRIANGLE6 = 9
SQUARE = [(0, 0), (1, 0), (1, 1), (0, 1)]
HALVES = [(0, 1, 2), (0, 2, 3)]


def grid(*counts):
    """Points and quadrilaterals or hexahedra of unit size."""
    index = np.arange(np.prod(np.add(counts, 1))).reshape(np.add(counts, 1))
    points = np.indices(index.shape).reshape(len(counts), -1).T.astype(float)
    corners = np.lib.stride_tricks.sliding_window_view(index, (2,) * len(counts))
    size = 2 ** len(counts)
    return points, corners.reshape(-1, size)[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]


def triangles(*counts):
    points, quads = grid(*counts)
    return points, np.vstack([quads[:, :3], quads[:, [0, 2, 3]]])


def spatial(points):
    points = np.array(points, dtype=float)
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def gmsh_text(points, *blocks, names=(), tail=""):
    """Format 2.2. A block is a type, cells counted from 0 and, if wanted, a physical group."""
    nodes = [f"{n} {x!r} {y!r} {z!r}" for n, (x, y, z) in enumerate(spatial(points).tolist(), 1)]
    rows = [
        f"{kind} 2 {group[0] if group else 0} 1 " + " ".join(str(node + 1) for node in cell)
        for kind, cells, *group in blocks
        for cell in cells
    ]
    sections = {
        "PhysicalNames": list(names),
        "Nodes": nodes,
        "Elements": [f"{n} {row}" for n, row in enumerate(rows, 1)],
    }
    body = "".join(
        "\n".join([f"${name}", str(len(lines)), *lines, f"$End{name}\n"])
        for name, lines in sections.items()
    )
    return f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n{body}{tail}"


def read(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_mesh(path)


def read_cells(folder, points, *blocks, **options):
    return read(folder / "mesh.msh", gmsh_text(points, *blocks, **options))


def refusal(path, content):
    with pytest.raises(InputError) as caught:
        read(path, content)
    assert str(path.parent) in str(caught.value)
    return str(caught.value).replace(str(path.parent), "")


def write_rectangle(path, **options):
    """3 by 2, with the material 1 where x < 1 and else 2, and the field `height` = y."""
    points, cells = triangles(3, 2)
    material = np.where(points[cells].mean(axis=1)[:, 0] < 1, 1, 2).astype(np.int32)
    mesh = meshio.Mesh(
        spatial(points),
        [("triangle", cells)],
        point_data={"height": points[:, 1].copy()},
        cell_data={"material": [material]},
    )
    meshio.write(path, mesh, **options)
    return path


def sizes(points, simplices):
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.linalg.svd(edges, compute_uv=False).prod(axis=1) / factorial(edges.shape[1])


def measure(mesh, group=None):
    return sizes(mesh.points, mesh.cells)[group.members if group else slice(None)].sum()


def edge_measure(mesh):
    """Of the facets that have one cell: a hidden wall would add to it."""
    facets = np.vstack([np.delete(mesh.cells, k, axis=1) for k in range(mesh.dimension + 1)])
    distinct, counts = np.unique(np.sort(facets), axis=0, return_counts=True)
    return sizes(mesh.points, distinct[counts == 1]).sum()


def bulges(mesh):
    return mesh.midpoints - mesh.points[mesh.cells[:, EDGES[mesh.dimension]]].mean(axis=2)


def parts(mesh):
    links = mesh.cells[:, :-1].ravel(), mesh.cells[:, 1:].ravel()
    return len(set(components(len(mesh.points), *links)))


def region_measures(mesh):
    return {group.label: round(measure(mesh, group), 9) for group in mesh.regions}


def boundary_measures(mesh):
    return {g.label: round(sizes(mesh.points, g.members).sum(), 9) for g in mesh.boundaries}


def warned(mesh, words):
    return any(words in warning for warning in mesh.warnings)
