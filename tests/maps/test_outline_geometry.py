import pickle

import numpy as np
import pytest
import shapely
from mapfiles import (
    WGS84,
    area,
    blob,
    box,
    geodesic_area,
    geojson,
    holes,
    island,
    reprojected,
    write,
    zone_area,
)

from fe_refuge.refuge.maps.outline import read_outline
from fe_refuge.support.errors import InputError


def test_plane_is_centred_with_x_east_and_y_north(tmp_path):
    outline = read_outline(write(tmp_path / "a.geojson", [island()]))
    projection = pickle.loads(pickle.dumps(outline.projection))
    assert outline.polygons[0].centroid.coords[0] == pytest.approx((0, 0), abs=1e-3)
    centre = projection.from_kilometres([0, 0])
    steps = np.array([WGS84.fwd(*centre, bearing, 10e3)[:2] for bearing in (90, 0)])
    assert projection.to_kilometres(steps) == pytest.approx(10 * np.eye(2), abs=1e-4)
    assert projection.from_kilometres(10 * np.eye(2)) == pytest.approx(steps, abs=1e-6)


@pytest.mark.parametrize("crs", [32633, 3857, 3035, 31467, 4807, 2263, "4326+5773"])
def test_coordinate_system_does_not_change_the_refuge(tmp_path, crs):
    shape = island(-74, 41) if crs == 2263 else island(8, 48)
    crs = f"EPSG:{crs}"
    outline = read_outline(write(tmp_path / "a.gpkg", [reprojected(shape, crs)], crs))
    assert area(outline) == pytest.approx(geodesic_area(shape), rel=1e-5)
    assert outline.polygons[0].length == pytest.approx(
        sum(WGS84.geometry_length(ring) for ring in shape.boundary.geoms) / 1e3, rel=1e-5
    )
    assert outline.warnings == ()


@pytest.mark.parametrize("seed", range(8))
def test_order_and_longitude_do_not_change_the_refuge(tmp_path, seed):
    rng = np.random.default_rng(seed)
    shapes = [[blob(0, 60, 0.3), blob(0.1, 60, 0.04), blob(-0.1, 60, 0.04)], [blob(1, 60, 0.1)]]
    expected = read_outline(geojson(tmp_path, *shapes))
    shift = rng.uniform(-180, 180) if seed % 2 else 180 - rng.uniform(0, 0.2)

    def scrambled(ring):
        ring = np.roll(ring[:: rng.choice([-1, 1])], rng.integers(40), axis=0)
        return np.column_stack([(ring[:, 0] + shift + 180) % 360 - 180, ring[:, 1]])

    shapes = [[scrambled(ring) for ring in [shell, *inner[::-1]]] for shell, *inner in shapes]
    outline = read_outline(geojson(tmp_path, *shapes[::-1]))
    assert holes(outline) == [2, 0]
    assert shapely.hausdorff_distance(outline.polygons, expected.polygons).max() < 1e-3


@pytest.mark.parametrize(
    ("polygons", "expected", "squares"),
    [
        ([[box(0, 0, 2, 2)], [box(1, 1, 3, 3)]], [0], 7),
        ([[box(0, 0, 2, 2)], [box(0, 0, 2, 2)]], [0], 4),
        ([[box(0, 0, 2, 3)], [box(2, 1, 3, 2)]], [0], 7),
        ([[box(0, 0, 2, 2)], [box(2, 2, 3, 3)]], [0, 0], 5),
        ([[box(0, 0, 2, 2)], [[[1, 2], [2, 3], [0, 3]]]], [0, 0], 5),
        ([[box(0, 0, 2, 2)], [[[1, 0], [2, -1], [0, -1]]]], [0, 0], 5),
        ([[box(0, 0, 5, 5), box(1, 1, 4, 4)], [box(2, 2, 3, 3)]], [1, 0], 17),
        ([[box(0, 0, 3, 3), box(1, 1, 2, 2)], [box(1, 1, 2, 2)]], [0], 9),
        ([[box(0, 0, 4, 4), [[2, 0], [3, 1], [1, 1]]]], [1], 15),
    ],
    ids=["overlap", "twice", "abut", "corner", "tip", "tip down", "nested", "filled", "pinch"],
)
def test_features_are_united_unless_they_meet_at_a_point(tmp_path, polygons, expected, squares):
    shapes = [[np.array(ring) / 100 + [20, 60] for ring in rings] for rings in polygons]
    outline = read_outline(geojson(tmp_path, *shapes))
    assert holes(outline) == expected
    assert area(outline) == pytest.approx(squares * zone_area(60.01, 60.02, 0.01), rel=1e-3)
    assert outline.warnings == ()


@pytest.mark.parametrize("seed", range(5))
def test_rounding_leaves_no_crack_along_a_shared_border(tmp_path, seed):
    a, b = np.array([[10.0, 50.0], [10.31, 50.17]])
    between = a + np.sort(np.random.default_rng(seed).random((6, 1)), axis=0) * (b - a)
    upper, lower = [a, b, [10, 50.17]], [a, *between.round(6), b, [10.31, 50]]
    (polygon,) = read_outline(geojson(tmp_path, [upper], [lower])).polygons
    assert polygon.length == pytest.approx(polygon.convex_hull.length, rel=1e-5)


@pytest.mark.parametrize(
    ("rings", "expected", "squares", "words"),
    [
        ([[[0, 0], [2, 2], [2, 0], [0, 2]]], [0, 0], 2, "crosses itself"),
        (
            [[[0, 0], [2, 0], [1, 1], [3, 1], [2, 0], [4, 0], [4, 4], [0, 4]]],
            [1],
            15,
            r"itself near (0.02, ",
        ),
        ([[[0, 0], [2, 0], [2, 1], [3, 1], [2, 1], [2, 2], [0, 2]]], [0], 4, "itself"),
        ([box(0, 0, 2, 2), box(3, 0, 4, 1)], [0, 0], 5, "hole outside"),
        ([box(0, 0, 2, 2), [[1, 1], [1, 1.5]]], [0], 4, "fewer than three"),
    ],
    ids=["bow tie", "self-touching", "spike", "stray hole", "short ring"],
)
def test_invalid_rings_are_mended_with_a_warning(tmp_path, rings, expected, squares, words):
    outline = read_outline(geojson(tmp_path, [np.array(ring) / 100 for ring in rings]))
    assert holes(outline) == expected
    assert all(polygon.is_valid for polygon in outline.polygons)
    assert area(outline) == pytest.approx(squares * zone_area(0, 0.01, 0.01), rel=1e-5)
    assert words in outline.warnings[0]


@pytest.mark.parametrize(
    ("polygons", "crs"),
    [
        ([box(179.5, 70, 180 + 1e-13, 70.5), box(-180 + 1e-13, 70, -179.5, 70.5)], "EPSG:4326"),
        ([box(179.5, 70, 179.9999, 70.5), box(-179.9999, 70, -179.5, 70.5)], "EPSG:4326"),
        ([box(179.5, 70, 180, 70.5), box(-180, 70, -179.5, 70.5)], "EPSG:3857"),
        ([box(179.5, 70, -179.5, 70.5)], "EPSG:4326"),
        ([box(179.5, 70, 180.5, 70.5)], "EPSG:4326"),
        ([box(359.5, 70, 360, 70.5), box(0, 70, 0.5, 70.5)], "EPSG:4326"),
    ],
)
def test_island_on_the_antimeridian_is_one_part(tmp_path, polygons, crs):
    rings = [np.array(ring) for ring in polygons]
    if crs != "EPSG:4326":
        rings = [reprojected(shapely.LinearRing(ring), crs).coords for ring in rings]
        rings = [np.round(ring, 2) for ring in rings]
    outline = read_outline(geojson(tmp_path, *([ring] for ring in rings)), crs=crs)
    assert holes(outline) == [0]
    assert area(outline) == pytest.approx(zone_area(70, 70.5, 1), rel=1e-4)


def parallel(latitude):
    return [[longitude, latitude] for longitude in range(-180, 181, 30)]


@pytest.mark.parametrize(
    ("rings", "zone", "expected"),
    [
        ([parallel(87)], (87, 90, 360), [0]),
        ([[*parallel(-87), [180, -90], [-180, -90]]], (-90, -87, 360), [0]),
        ([box(-180, 87, 180, 90)], (87, 90, 360), [0]),
        ([box(-180, 87, 180, 88)], (87, 88, 360), [1]),
        ([parallel(87), parallel(88)], (87, 88, 360), [1]),
        ([box(100, -90, 160, -87)], (-90, -87, 60), [0]),
    ],
    ids=["ring", "cut to the pole", "box", "band", "two rings", "sector"],
)
def test_refuge_at_a_pole(tmp_path, rings, zone, expected):
    outline = read_outline(geojson(tmp_path, rings))
    assert holes(outline) == expected
    assert area(outline) == pytest.approx(zone_area(*zone), rel=1e-4)
    assert outline.polygons[0].exterior.length == pytest.approx(
        outline.polygons[0].convex_hull.length, rel=1e-4
    )
    assert outline.warnings == ()


def test_wide_refuge_keeps_its_area_and_warns_of_distortion(tmp_path):
    outline = read_outline(geojson(tmp_path, [box(-10, -10, 10, 10)]))
    assert area(outline) == pytest.approx(zone_area(-10, 10, 20), rel=1e-4)
    stretch = 1 / np.cos(np.arccos(np.cos(np.radians(10)) ** 2) / 2) - 1
    assert f"{stretch:.2%}" in outline.warnings[0]


@pytest.mark.parametrize(
    ("polygons", "words"),
    [
        ([[box(1, 1, 2, 2), box(0, 0, 3, 3)]], "feature 1: a hole encloses"),
        ([[[[0, 0], [0, 1], [0, 2]]]], "no area"),
        ([[[[0, 0], [0, 0], [0, 0]]]], "no area"),
        ([[box(x, 0, x + 1, 1)] for x in (-120, 0, 120)], "hemisphere"),
        ([[np.random.default_rng(0).random((3000, 2))]], "tangled"),
        ([[box(0, 0, 1, np.nan)]], "feature 1: .* no point on a map"),
    ],
)
def test_hopeless_geometry_is_refused(tmp_path, polygons, words):
    with pytest.raises(InputError, match=words):
        read_outline(geojson(tmp_path, *polygons))
