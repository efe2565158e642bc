import signal
import sys

import gmsh
import numpy as np
import pytest
import shapely
from mapfiles import blob, triangulate

from fe_refuge.support.errors import InputError, MachineError

LAKE = shapely.Polygon(blob(0, 0, 10), [blob(2, 0, 1, 7), blob(-2, 0, 1, 7)])


def lengths(mesh, members):
    corners = mesh.points[members]
    return np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2)


def angles(mesh):
    a = lengths(mesh, mesh.cells)
    b, c = np.roll(a, 1, axis=1), np.roll(a, 2, axis=1)
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c)))


def assert_fills(mesh, polygon):
    cells = shapely.polygons(mesh.points[mesh.cells])
    assert shapely.area(cells).sum() == pytest.approx(polygon.area, rel=1e-9)
    assert shapely.contains(polygon, shapely.centroid(cells)).all()
    assert np.array_equal(np.unique(mesh.cells), np.arange(len(mesh.points)))
    found = {group.name: lengths(mesh, group.members).sum() / 2 for group in mesh.boundaries}
    inner = {"holes": polygon.length - polygon.exterior.length} if polygon.interiors else {}
    assert found == pytest.approx({"shore": polygon.exterior.length, **inner})


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1e-4, 0), (1e3, 5e6)])
def test_mesh_fills_the_polygon_with_good_cells(scale, shift, capfd):
    polygon = shapely.transform(LAKE, lambda xy: xy * scale + shift)
    mesh = triangulate(polygon, 2 * scale)
    assert_fills(mesh, polygon)
    assert set(map(tuple, shapely.get_coordinates(polygon))) <= set(map(tuple, mesh.points))
    assert lengths(mesh, mesh.cells).max() < 1.3 * 2 * scale
    assert angles(mesh).min() > 15
    assert capfd.readouterr() == ("", "")


def test_cells_grow_quickly_from_a_finely_drawn_coast():
    disc = shapely.Point(0, 0).buffer(10, quad_segs=250)
    assert 1000 < len(triangulate(disc, 5).cells) < 5000


def test_one_tiny_edge_costs_few_cells():
    polygon = shapely.Polygon([(0, 0), (1, 0), (1, 1), (1e-7, 1), (0, 1 - 1e-7)])
    mesh = triangulate(polygon, 1)
    assert_fills(mesh, polygon)
    assert len(mesh.cells) < 500


@pytest.mark.parametrize(("mouth", "levels"), [(3, 0), (1, 1), (0.1, 2)])
def test_grading_deepens_as_a_corner_sharpens(mouth, levels):
    notch = np.array([(mouth, 1), (0, 0), (-mouth, 1)]) * 4 / np.hypot(mouth, 1)
    mesh = triangulate(shapely.Polygon([(-5, -4), (5, -4), *notch]), 1.001)
    (shore,) = mesh.boundaries
    at_tip = shore.members[(mesh.points[shore.members] == 0).all(axis=2).any(axis=1)]
    assert lengths(mesh, at_tip) == pytest.approx(0.5**levels)


@pytest.mark.parametrize(
    ("inner", "pinch", "copies"),
    [
        ([[(0, 0), (2, 1), (1, 2)]], (0, 0), 2),
        ([[(2.3, 0), (3, 1), (1, 1)]], (2.3, 0), 2),
        ([[(3, 3), (2, 1), (4, 1)], [(3, 3), (5, 4), (4, 5)], [(3, 3), (1, 4), (2, 5)]], (3, 3), 3),
    ],
)
def test_each_side_of_a_pinch_has_its_own_vertex(inner, pinch, copies):
    polygon = shapely.Polygon(shapely.box(0, 0, 6, 6).exterior, inner)
    mesh = triangulate(polygon, 2)
    assert_fills(mesh, polygon)
    assert (mesh.points == pinch).all(axis=1).sum() == copies
    facets = np.concatenate([group.members for group in mesh.boundaries])
    assert set(np.bincount(facets.ravel())) <= {0, 2}


def test_mesh_and_a_users_gmsh_session_ignore_each_other():
    handler, first = signal.getsignal(signal.SIGINT), triangulate(LAKE, 3)
    assert signal.getsignal(signal.SIGINT) is handler
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.model.add("mine")
        gmsh.option.setNumber("Mesh.RecombineAll", 1)
        second = triangulate(LAKE, 3)
        assert gmsh.model.getCurrent() == "mine"
        assert gmsh.option.getNumber("Mesh.RecombineAll") == 1
    finally:
        gmsh.finalize()
    assert np.array_equal(first.points, second.points)
    assert np.array_equal(first.cells, second.cells)


def test_missing_system_library_is_named(tmp_path, monkeypatch):
    (tmp_path / "gmsh.py").write_text("raise OSError('libGLU.so.1: cannot open')")
    monkeypatch.setattr(sys, "path", [str(tmp_path), *sys.path])
    with pytest.raises(MachineError, match=r"libGLU\.so\.1.*apt install libglu1-mesa"):
        triangulate(LAKE, 3)


@pytest.mark.parametrize(
    ("polygon", "size", "words"),
    [
        (LAKE, 0, "positive"),
        (LAKE, 1e-6, "limit"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), 1, "Self-intersection"),
    ],
)
def test_impossible_mesh_is_refused(polygon, size, words):
    with pytest.raises(InputError, match=words):
        triangulate(polygon, size)
