import numpy as np
import pytest
from mesh_samples import (
    HALVES,
    HEXA,
    LINE,
    QUAD,
    SQUARE,
    TETRA,
    TRIANGLE,
    TRIANGLE6,
    edge_measure,
    grid,
    measure,
    parts,
    read_cells,
    region_measures,
    spatial,
    triangles,
    warned,
)

from fe_refuge.support.errors import InputError


def test_doubled_cells_count_once_and_keep_both_tags(tmp_path):
    mesh = read_cells(tmp_path, SQUARE, (TRIANGLE, HALVES, 1), (TRIANGLE, [(2, 1, 0)], 2))
    assert region_measures(mesh) == {1: 1, 2: 0.5}
    assert len(mesh.cells) == 2
    assert warned(mesh, "stored twice")


def test_unused_nodes_are_left_out_and_do_not_tilt_the_mesh(tmp_path):
    points = [*spatial(SQUARE), (5, 5, 5), (np.nan, 0, 0)]
    mesh = read_cells(tmp_path, points, (TRIANGLE, [(0, 1, 2), (0, 3, 2)]))
    assert mesh.points.shape == (4, 2)
    assert warned(mesh, "2 node(s)")


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize(("kind", "counts", "edge"), [(QUAD, (2, 2), 12), (HEXA, (2, 2, 1), 28)])
def test_a_seam_is_joined(tmp_path, noise, kind, counts, edge):
    points, cells = grid(*counts)
    other = points + np.eye(len(counts))[0] * (2 + noise)
    mesh = read_cells(tmp_path, [*points, *other], (kind, [*cells, *(cells + len(points))]))
    assert edge_measure(mesh) == pytest.approx(edge, rel=1e-5)
    assert warned(mesh, "seam")


def test_a_narrow_strait_stays_open(tmp_path):
    points = [*SQUARE, *np.add(SQUARE, (1.01, 0.3))]
    mesh = read_cells(tmp_path, points, (QUAD, [range(4), range(4, 8)]))
    assert (parts(mesh), mesh.warnings) == (2, ())


def test_very_thin_cells_are_kept(tmp_path):
    points, cells = triangles(4, 4)
    mesh = read_cells(tmp_path, points * (1, 1e-6) @ [[0.6, 0.8], [-0.8, 0.6]], (TRIANGLE, cells))
    assert (len(mesh.points), mesh.warnings) == (25, ())


def test_cells_that_touch_at_a_vertex_are_separated_with_their_tags(tmp_path):
    points = [(0, 0), (1, 0), (0, 1), (-1, 0), (0, -1)]
    blocks = (TRIANGLE, [(0, 1, 2), (0, 3, 4)]), (LINE, [(0, 3)], 1)
    mesh = read_cells(tmp_path, points, *blocks)
    assert (len(mesh.points), parts(mesh)) == (6, 2)
    assert set(mesh.boundaries[0].members[0]) < set(mesh.cells[1])
    assert warned(mesh, "Separated")


def test_solids_that_touch_along_an_edge_are_separated(tmp_path):
    points, cells = grid(2, 2, 1)
    mesh = read_cells(tmp_path, points, (HEXA, cells[[0, 3]]))
    assert (len(mesh.points), parts(mesh)) == (16, 2)


def test_a_tagged_line_that_is_no_side_is_reported(tmp_path):
    mesh = read_cells(tmp_path, SQUARE, (TRIANGLE, HALVES), (LINE, [(1, 3)], 1))
    assert mesh.boundaries == ()
    assert warned(mesh, "element 3")


@pytest.mark.parametrize(
    ("points", "axes", "dropped"),
    [
        ([(x, y, 5) for x, y in SQUARE], 2, [5]),
        ([(x, 5, y) for x, y in SQUARE], 3, []),
        ([(x, y, x) for x, y in SQUARE], 3, []),
    ],
)
def test_only_constant_trailing_coordinates_are_dropped(tmp_path, points, axes, dropped):
    mesh = read_cells(tmp_path, points, (TRIANGLE, HALVES))
    assert (mesh.points.shape[1], mesh.dropped.tolist()) == (axes, dropped)


def test_a_closed_surface_keeps_its_coordinates(tmp_path):
    faces = [(0, 1, 2), (0, 1, 3), (0, 2, 3), (1, 2, 3)]
    mesh = read_cells(tmp_path, [(0, 0, 0), *np.eye(3)], (TRIANGLE, faces))
    assert (mesh.points.shape, edge_measure(mesh)) == ((4, 3), 0)


def test_an_outline_without_its_area_is_a_curve_with_a_warning(tmp_path):
    mesh = read_cells(tmp_path, SQUARE, (LINE, [(0, 1), (1, 2), (2, 3), (3, 0)]))
    assert (mesh.points.shape, measure(mesh)) == ((4, 2), 4)
    assert warned(mesh, "only lines")


HANGING = [(0, 0), (0, 2), (-1, 1), (0, 1), (1, 1)], [(0, 1, 2), (0, 3, 4), (3, 1, 4)]
TWO = [(0, 1, 2), (3, 4, 5)]
BENT = [(0, 0), (2, 0), (0, 2), (1, -0.2), (1, 1), (0, 1)]
CUBE = grid(1, 1, 1)
FAULTS = {
    "flat": ([*SQUARE, (0.5, 0)], [(TRIANGLE, [*HALVES, (0, 4, 1)])], "element 3 .* zero area"),
    "repeated node": (SQUARE, [(TRIANGLE, [(0, 1, 2), (0, 2, 2)])], "element 2 .* zero area"),
    "flat solid": (SQUARE, [(TETRA, [range(4)])], "zero volume"),
    "no length": ([(0,), (1,), (1,)], [(LINE, [(0, 1), (1, 2)])], "element 2 .* zero length"),
    "collapsed": (SQUARE, [(QUAD, [(0, 0, 1, 1)])], "zero area"),
    "infinite": ([*SQUARE[:3], (0, np.inf)], [(TRIANGLE, HALVES)], "element 2 .* inf"),
    "fold": (SQUARE, [(TRIANGLE, [(0, 1, 2), (0, 1, 3)])], "folded over element 2"),
    "bow tie": (SQUARE, [(QUAD, [(0, 1, 3, 2)])], "folded over itself"),
    "fin": ([*spatial(SQUARE), (0, 0, 1)], [(TRIANGLE, [*HALVES, (0, 2, 4)])], "branches"),
    "hanging node": (HANGING[0], [(TRIANGLE, HANGING[1])], "hanging node"),
    "hanging node on a crease": (
        [(x, y, abs(x)) for x, y in HANGING[0]],
        [(TRIANGLE, HANGING[1])],
        "hanging node",
    ),
    "junction": ([(0, 0), (2, 0), (1, 0), (1, 1)], [(LINE, [(0, 1), (2, 3)])], "hanging node"),
    "shifted seam": (
        [*SQUARE, *np.add(SQUARE, (1, 0.9))],
        [(QUAD, [range(4), range(4, 8)])],
        "hidden wall",
    ),
    "shifted solids": (
        [*CUBE[0], *np.add(CUBE[0], (1, 0.5, 0.5))],
        [(HEXA, [*CUBE[1], *(CUBE[1] + 8)])],
        "hidden wall",
    ),
    "crossed diagonals": (
        [*spatial(SQUARE), (0, 0, 1), (0, 0, -1)],
        [(TETRA, [(0, 1, 2, 4), (0, 2, 3, 4), (0, 1, 3, 5), (1, 2, 3, 5)])],
        "hidden wall",
    ),
    "nested": ([(0, 0), (9, 0), (0, 9), (1, 1), (2, 1), (1, 2)], [(TRIANGLE, TWO)], "overlaps"),
    "crossing": (
        [(0, 1), (9, 1), (9, 1.1), (1, 0), (1, 9), (1.1, 9)],
        [(TRIANGLE, TWO)],
        "overlaps",
    ),
    "overlapping lines": ([(0,), (2,), (1,), (3,)], [(LINE, [(0, 1), (2, 3)])], "overlaps"),
    "bent over": ([*BENT[:3], (1, 1.5), *BENT[4:]], [(TRIANGLE6, [range(6)])], "curved so much"),
    "mixed order": (
        [*BENT, (1, -2)],
        [(TRIANGLE6, [range(6)]), (TRIANGLE, [(0, 1, 6)])],
        "bend their common",
    ),
    "cubic": (SQUARE, [(26, [range(4)])], "order 3"),
}


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (10, 5e6)])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_refused_in_any_unit_and_place(tmp_path, fault, scale, offset):
    points, blocks, message = FAULTS[fault]
    with pytest.raises(InputError, match=message):
        read_cells(tmp_path, np.array(points) * scale + offset, *blocks)
