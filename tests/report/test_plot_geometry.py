import numpy as np
import pytest
from report_samples import made, solved, square

from fe_refuge.output.plots import geometry

TETRAHEDRON = np.vstack([np.zeros(3), np.eye(3)])


def centres(raster):
    left, right, bottom, top = raster.extent
    rows, columns = ((np.arange(count) + 0.5) / count for count in raster.depth.shape)
    return np.meshgrid(left + (right - left) * columns, bottom + (top - bottom) * rows)


def test_curved_cells_fill_the_disc_and_pixels_know_their_place():
    fields = solved("disc").fields
    raster = geometry.rasterise(fields, fields.points, 200)
    x, y = centres(raster)
    inside, radius = np.isfinite(raster.depth), np.hypot(x, y)
    assert inside[radius < 4.99].all() and not inside[radius > 5.01].any()
    assert raster.image(fields.points @ [1, 2, 0])[inside] == pytest.approx((x + 2 * y)[inside])


def test_a_cut_through_one_quadratic_cell_shows_a_quadratic_field():
    middles = TETRAHEDRON[[[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]].mean(axis=1)
    fields = made(np.vstack([TETRAHEDRON, middles]), [range(10)], 3)
    raster = geometry.rasterise(fields, fields.points - [0, 0, 0.3], 50)
    x, y = centres(raster)
    inside = np.isfinite(raster.depth)
    assert inside[x + y < 0.69].all() and not inside[x + y > 0.71].any()
    image = raster.image(fields.points[:, 0] * (fields.points @ [0, 1, 2]))
    assert image[inside] == pytest.approx((x * (y + 0.6))[inside], abs=0.01)


def test_the_nearer_sheet_of_a_surface_hides_the_other():
    corners = [(x, y, z) for z in (0, 2, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
    fields = made(corners, np.arange(9).reshape(3, 3), 2)
    image = geometry.rasterise(fields, fields.points, 20).image(fields.points[:, 2])
    assert (np.nanmin(image), np.nanmax(image)) == pytest.approx((2, 2))


def test_the_edge_holds_just_the_outer_facets_with_their_middle_nodes():
    disc = solved("disc").fields
    edge = disc.points[geometry.facets(disc).cells]
    assert np.linalg.norm(edge, axis=2) == pytest.approx(5, rel=1e-4)
    assert np.abs(edge[:, :2].mean(axis=1) - edge[:, 2]).max() < 0.1
    assert len(geometry.facets(square(4)).cells) == 12
    assert len(geometry.facets(square(4), outer=False).cells) == 33


def test_a_lattice_keeps_its_holes_and_is_averaged_when_too_fine():
    sites = square(4).points[1:, :2]
    image = geometry.binned(sites, 10).image(3 * sites[:, 0])
    assert np.isnan(image[0, 0]) and image[1] == pytest.approx([0, 1, 2, 3])
    assert geometry.binned(sites, 2).image(3 * sites[:, 0])[1] == pytest.approx([0.5, 2.5])
