import numpy as np
import pytest
import shapely

from fe_refuge.refuge.maps.coast import simplify


def rough_lake(seed):
    """A fractal shore with islets close to it."""
    rng = np.random.default_rng(seed)
    waves = np.arange(1, 500)
    spectrum = np.exp(2j * np.pi * rng.random(len(waves))) / waves**1.2
    radius = 10 + 500 * np.fft.irfft(np.r_[0, spectrum], 1000)
    shore = radius * np.exp(2j * np.pi * np.arange(1000) / 1000)
    islets = [shapely.Point(z.real, z.imag).buffer(0.08, 3) for z in 0.97 * shore[::50]]
    lake = shapely.Polygon(np.column_stack([shore.real, shore.imag]))
    return max(shapely.get_parts(lake - shapely.union_all(islets)), key=shapely.area)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("deviation", [0.05, 0.3, 30])
def test_area_topology_and_distance_are_kept(seed, deviation):
    lake = rough_lake(seed)
    simple = simplify(lake, deviation)
    assert simple.is_valid
    assert len(simple.interiors) == len(lake.interiors) > 5
    assert simple.area == pytest.approx(lake.area, rel=1e-7)
    assert shapely.hausdorff_distance(simple.boundary, lake.boundary, 0.25) <= deviation
    assert shapely.get_num_coordinates(simple) < 0.6 * shapely.get_num_coordinates(lake)


def test_area_is_kept_on_convex_and_concave_coasts_alike():
    moon = shapely.Point(0, 0).buffer(10, 500) - shapely.Point(12, 0).buffer(10, 500)
    simple = simplify(moon, 0.05)
    assert shapely.get_num_coordinates(simple) < 60
    # Chords between points of the coast would take 0.03 from each unit of this half's length.
    west = shapely.box(-10.1, -10.1, 0, 10.1)
    assert (simple & west).area == pytest.approx((moon & west).area, abs=0.05)


def test_narrow_neck_stays_open():
    discs = shapely.MultiPoint([(-5, 0), (5, 0)]).buffer(4, 50)
    x = np.linspace(-2, 2, 200)
    neck = shapely.LineString(np.column_stack([x, 0.1 * np.sin(8 * x)])).buffer(0.01)
    simple = simplify(discs | neck, 0.5)
    assert shapely.get_num_coordinates(simple) < 150
    assert simple.buffer(-0.005).geom_type == "Polygon"


def test_hole_that_touches_the_shore_still_does():
    disc = shapely.Point(0, 0).buffer(10, 100)
    lake = shapely.Polygon(disc.exterior, [[disc.exterior.coords[37], (1, 0), (0, 1)]])
    simple = simplify(lake, 0.2)
    assert simple.exterior.intersects(simple.interiors[0])
    assert shapely.get_num_coordinates(simple) < 60


def test_corners_stay_and_points_in_line_go():
    square = shapely.box(0, 0, 4, 4)
    assert simplify(square.segmentize(0.25), 0.1).normalize() == square.normalize()
    assert simplify(square, 0) == square
