import numpy as np
import pytest
from mesh_samples import (
    HEXA,
    LINE,
    PYRAMID,
    QUAD,
    SQUARE,
    TETRA,
    TRIANGLE,
    TRIANGLE6,
    WEDGE,
    boundary_measures,
    bulges,
    grid,
    measure,
    parts,
    read_cells,
    region_measures,
    spatial,
    warned,
)

from fe_refuge.refuge.geometry import EDGES
from fe_refuge.refuge.meshfiles import shapes
from fe_refuge.refuge.meshfiles.assembly import assemble
from fe_refuge.refuge.meshfiles.contents import Block, Contents


def test_tags_follow_the_split_of_a_mixed_mesh(tmp_path):
    blocks = (QUAD, [range(4)], 1), (TRIANGLE, [(1, 4, 2)], 2), (LINE, [(1, 2)], 1)
    mesh = read_cells(tmp_path, [*SQUARE, (2, 0)], *blocks)
    assert (mesh.source_cells, len(mesh.cells)) == (2, 3)
    assert region_measures(mesh) == {1: 1, 2: 0.5}
    assert boundary_measures(mesh) == {1: 1}


@pytest.mark.parametrize("turn", range(4))
def test_a_dart_is_cut_along_its_inner_diagonal(tmp_path, turn):
    dart = np.array([(0, 0), (3, 0), (1, 1), (0, 3)])
    for _ in range(turn):
        dart = dart @ [[0, 1], [-1, 0]]
    assert measure(read_cells(tmp_path, dart, (QUAD, [range(4)]))) == pytest.approx(3)


def test_a_quadrilateral_with_a_repeated_corner_is_a_triangle(tmp_path):
    mesh = read_cells(tmp_path, SQUARE[:3], (QUAD, [(0, 1, 2, 2)]))
    assert (len(mesh.cells), measure(mesh)) == (1, pytest.approx(0.5))
    assert warned(mesh, "repeat a corner")


def test_warped_hexahedra_keep_their_volumes_and_their_tagged_faces(tmp_path):
    points, cells = grid(2, 1, 1)
    points[(points == 1).all(axis=1), 2] = 1.6  # a bilinear roof adds a quarter of this to each
    roof = [[node for node in cells[0] if points[node, 2] > 0][k] for k in (0, 1, 3, 2)]
    blocks = (HEXA, cells[:1], 1), (HEXA, cells[1:], 2), (QUAD, [roof], 3)
    mesh = read_cells(tmp_path, points, *blocks)
    assert region_measures(mesh) == {1: 1.15, 2: 1.15}
    assert (len(mesh.boundaries[0].members), mesh.warnings) == (4, ())


def test_all_kinds_of_solid_fit_together(tmp_path):
    cube = [(x, y, z) for z in (0, 1) for x, y in SQUARE]
    points = [*cube, (0.5, 0.5, 2), (2, 0, 0), (2, 0, 1), (1, 0, 2)]
    blocks = {
        HEXA: range(8),
        PYRAMID: (4, 5, 6, 7, 8),
        WEDGE: (1, 9, 2, 5, 10, 6),
        TETRA: (5, 6, 8, 11),
    }
    mesh = read_cells(tmp_path, points, *((kind, [cell]) for kind, cell in blocks.items()))
    assert measure(mesh) == pytest.approx(1 + 1 / 3 + 1 / 2 + 1 / 12)
    assert parts(mesh) == 1


@pytest.mark.parametrize(
    "shape",
    [each for each in shapes.BY_SIZE.values() if each.between],
    ids=lambda s: f"{s.name}{s.size}",
)
def test_quadratic_cells_stay_on_their_parabola(shape):
    """Under x -> x + x²/5, every edge bulges by exactly minus a twentieth of its run squared."""
    sites = spatial(shape.sites(shape.supports))
    sites[:, 0] += sites[:, 0] ** 2 / 5
    block = Block(shape, np.arange(shape.size)[None], np.array([1]))
    mesh = assemble(Contents(sites, (block,)))
    before = (np.sqrt(1 + 0.8 * mesh.points[:, 0]) - 1) / 0.4
    runs = np.diff(before[mesh.cells[:, EDGES[mesh.dimension]]])[..., 0]
    assert bulges(mesh)[..., 0] == pytest.approx(-(runs**2) / 20)
    assert bulges(mesh)[..., 1:] == pytest.approx(0)


def test_gmsh_tetrahedra_have_their_own_node_order(tmp_path):
    corners = np.array([(0, 0, 0), *np.eye(3)])
    middles = corners[[(0, 1), (1, 2), (2, 0), (0, 3), (2, 3), (1, 3)], :].mean(axis=1)
    middles[5] += (0.1, 0, 0.1)
    mesh = read_cells(tmp_path, [*corners, *middles], (11, [range(10)]))
    bent = np.abs(bulges(mesh)).max(axis=2) > 1e-12
    assert mesh.midpoints[bent] == pytest.approx(middles[5:])


def test_straight_quadratic_cells_have_no_midpoints(tmp_path):
    points = [(0, 0), (2, 0), (0, 2), (1, 0), (1, 1), (0, 1)]
    mesh = read_cells(tmp_path, points, (TRIANGLE6, [range(6)]))
    assert (mesh.midpoints, len(mesh.points), mesh.warnings) == (None, 3, ())


def test_fields_follow_the_split_to_added_centres():
    points, cells = grid(2, 1, 1)
    points[-1] += 0.2
    block = Block(shapes.HEXA, cells, np.array([1, 2]), data={"soil": np.array([3.0, 4.0])})
    mesh = assemble(Contents(points, (block,), {"slope": points @ [1, 2, 3]}))
    assert len(mesh.points) > len(points)
    assert mesh.fields["slope"] == pytest.approx(mesh.points[mesh.cells] @ [1, 2, 3])
    east = mesh.points[mesh.cells, 0].mean(axis=1) > 1
    assert (mesh.fields["soil"] == 3 + east[:, None]).all()
