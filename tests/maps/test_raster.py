import pickle
import warnings

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.features
from mapfiles import geojson
from rasterio.transform import Affine

from fe_refuge.refuge.maps import raster as module
from fe_refuge.refuge.maps.meshing import triangulate
from fe_refuge.refuge.maps.outline import read_outline
from fe_refuge.refuge.maps.projection import Projection
from fe_refuge.refuge.maps.raster import read_raster
from fe_refuge.support.errors import InputError

GRID = Affine(2, 0, 100, 0, -2, 220)
"""Ten by ten pixels cover x from 100 to 120 and y from 200 to 220."""
WHOLE = (100, 200, 120, 220)
AROUND = (-20, -20, 20, 20)


def write(path, values, transform=GRID, scale=1, offset=0, mask=None, **profile):
    bands = np.reshape(values, (-1, *values.shape[-2:]))
    profile |= dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", "GTiff", dtype=bands.dtype, transform=transform, **profile) as out,
    ):
        out.scales, out.offsets = [scale] * len(bands), [offset] * len(bands)
        out.write(bands)
        if mask is not None:
            out.write_mask(mask)
    return path


def centres(transform, rows, columns):
    column, row = np.meshgrid(np.arange(columns) + 0.5, np.arange(rows) + 0.5)
    a, b, c, d, e, f = transform[:6]
    return a * column + b * row + c, d * column + e * row + f


def cells(west, south, east, north):
    corners = np.array([(west, south), (east, south), (east, north), (west, north)], dtype=float)
    return corners[[[0, 1, 2], [0, 2, 3]]]


def scatter(west, south, east, north):
    return np.random.default_rng(0).uniform((west, south), (east, north), (500, 2))


def with_gap(row, column):
    values = np.full((10, 10), 3, dtype="uint8")
    values[row, column] = 0
    return values


@pytest.mark.parametrize("grid", [GRID, Affine(2, 0, 100, 0, 2, 200), Affine(2, 1, 95, 1, -2, 215)])
def test_linear_field_is_exact_with_scale_and_offset(tmp_path, grid):
    x, y = centres(grid, 10, 10)
    path = write(tmp_path / "Forêt 1!.TIF", x - 3 * y, grid, scale=0.5, offset=7)
    raster = pickle.loads(pickle.dumps(read_raster(path, None, (106, 206, 114, 214))))
    points = scatter(106, 206, 114, 214)
    assert raster.sample(points) == pytest.approx(0.5 * points @ [1, -3] + 7)
    assert raster.pixel_size == pytest.approx(np.sqrt(abs(grid.determinant)))


@pytest.mark.parametrize(("crs", "pixel"), [("EPSG:32633", 500), ("EPSG:4326", 0.005)])
def test_raster_is_reprojected_and_read_in_a_window(tmp_path, crs, pixel):
    projection = Projection("EPSG:3857", 14, 60)
    x, y = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(14, 60)
    grid = Affine(pixel, 0, x - 150 * pixel, 0, -pixel, y + 150 * pixel)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    path = write(
        tmp_path / "a.tif", to_degrees.transform(*centres(grid, 300, 300))[1], grid, crs=crs
    )
    raster = read_raster(path, projection, AROUND)
    raster.check_covers(cells(*AROUND))
    points = scatter(*AROUND)
    bearing, metres = np.degrees(np.arctan2(*points.T)), 1e3 * np.hypot(*points.T)
    start = np.full((2, len(points)), [[14], [60]])
    latitudes = pyproj.Geod(ellps="WGS84").fwd(*start, bearing, metres)[1]
    assert raster.sample(points) == pytest.approx(latitudes, abs=3e-6)
    assert raster.values.size < 300**2 / 5
    assert raster.pixel_size == pytest.approx(0.5 if pixel == 500 else 0.394, rel=2e-3)


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("centre", [(180, 70), (0, -30), (-100, 10), (0, 90)])
def test_global_raster_has_no_seam(tmp_path, west, centre):
    def field(x, y):
        return np.sin(np.radians(x)) * np.cos(np.radians(y))

    grid, projection = Affine(1, 0, west, 0, -1, 90), Projection("EPSG:4326", *centre)
    path = write(tmp_path / "a.tif", field(*centres(grid, 180, 360)), grid, crs="EPSG:4326")
    bounds = (-300, -300, 300, 300)
    raster = read_raster(path, projection, bounds)
    raster.check_covers(cells(*bounds))
    points = scatter(*bounds)
    points = points[np.hypot(*points.T) > 60]  # a pole is beyond the last centres
    expected = field(*projection.from_kilometres(points).T)
    assert raster.sample(points) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("marked", ["value", "nan", "mask", "mask file", "alpha"])
def test_gap_inside_is_located_and_gap_beside_does_no_harm(tmp_path, marked):
    values = with_gap(4, 5)
    values, options = {
        "value": (values, {"nodata": 0}),
        "nan": (np.where(values, 3, np.nan), {}),
        "alpha": (np.stack([values, 85 * values]), {"alpha": "YES"}),
    }.get(marked, (values, {"mask": values > 0}))
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=marked != "mask file"):
        raster = read_raster(write(tmp_path / "a.tif", values, **options), None, WHOLE)
    with pytest.raises(InputError, match=r"a\.tif has no data in 1 pixel .* at \(111, 211\)"):
        raster.check_covers(cells(*WHOLE))
    raster.check_covers(cells(100, 200, 110, 220))
    assert raster.sample([*scatter(*WHOLE), (111, 211)]) == pytest.approx(3)


def test_gap_counts_if_any_of_it_is_inside(tmp_path):
    raster = read_raster(write(tmp_path / "a.tif", with_gap(4, 5), nodata=0), None, WHOLE)
    raster.check_covers(np.array([[(101, 201), (118.99, 201), (101, 218.99)]]))
    with pytest.raises(InputError, match="1 pixel"):
        raster.check_covers(np.array([[(101, 201), (119.01, 201), (101, 219.01)]]))
    around = [
        (100, 200, 110, 220),
        (112, 200, 120, 220),
        (110, 200, 112, 210),
        (110, 212, 112, 220),
    ]
    raster.check_covers(np.concatenate([cells(*each) for each in around]))


def test_gaps_are_counted(tmp_path):
    path = write(tmp_path / "a.tif", with_gap(slice(2, 5), slice(3, 10)), nodata=0)
    with pytest.raises(InputError, match=r"12 pixels .* \(107, 211\) and \(113, 215\)"):
        read_raster(path, None, WHOLE).check_covers(cells(101, 201, 112.5, 219))


def test_samples_are_continuous_up_to_a_gap(tmp_path):
    values = np.random.default_rng(0).random((10, 10))
    values[:, 5:] = values[4, 4] = np.nan
    raster = read_raster(write(tmp_path / "a.tif", values), None, WHOLE)
    path = np.linspace((108, 200), (108, 220), 2001)
    assert np.abs(np.diff(raster.sample(path))).max() < 0.02


def test_refuge_beyond_the_raster(tmp_path):
    path = write(tmp_path / "a.tif", np.ones((10, 10)))
    bounds = (105, 205, 123, 215)
    with pytest.raises(InputError, match=r"1.5 pixels beyond the raster, at \(12"):
        read_raster(path, None, bounds).check_covers(cells(*bounds))
    with pytest.raises(InputError, match=r"lies beyond the raster, at \(0, 0\)"):
        read_raster(path, None, AROUND)


@pytest.mark.parametrize(
    ("values", "options", "words"),
    [
        (np.ones((3, 4, 4)), {}, "3 bands"),
        (np.ones((4, 4), dtype=complex), {}, "complex"),
        (np.ones((4, 4)), {"transform": None}, "no georeferencing"),
        (np.ones((4, 4)), {}, "no coordinate system"),
    ],
)
def test_unfit_raster_is_refused(tmp_path, values, options, words):
    path = write(tmp_path / "a.tif", values, **options)
    with pytest.raises(InputError, match=words):
        read_raster(path, Projection("EPSG:4326", 0, 0), AROUND)


def test_window_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(module, "MAX_PIXELS", 99)
    with pytest.raises(InputError, match="100 pixels around the refuge"):
        read_raster(write(tmp_path / "a.tif", np.ones((10, 10))), None, WHOLE)


def test_world_file_places_a_plain_tiff(tmp_path):
    path = write(tmp_path / "a.tif", centres(GRID, 10, 10)[0], transform=None)
    path.with_suffix(".TFW").write_text("2\n0\n0\n-2\n101\n219\n")
    assert read_raster(path, None, WHOLE).sample([107.5, 210]) == pytest.approx(107.5)


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.tif", '<VRTDataset rasterXSize="1" rasterYSize="1"><VRTRasterBand/></VRTDataset>'),
        ("a.tif.msk", '<VRTDataset rasterXSize="1" rasterYSize="1"><VRTRasterBand/></VRTDataset>'),
        (
            "a.tif.aux.xml",
            '<PAMDataset><Metadata domain="OVERVIEWS"><MDI key="OVERVIEW_FILE">b.vrt</MDI>'
            "</Metadata></PAMDataset>",
        ),
    ],
)
def test_file_cannot_lead_to_another_driver(tmp_path, name, content):
    path = write(tmp_path / "a.tif", np.ones((10, 10)))
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=r"no GeoTIFF|not followed"):
        read_raster(path, None, WHOLE)


def test_truncated_raster_is_read_rightly_or_refused(tmp_path, capfd):
    path = write(tmp_path / "a.tif", with_gap(4, 5), nodata=0, scale=2, compress="deflate")
    data, expected, refusals = path.read_bytes(), read_raster(path, None, WHOLE).values, 0
    for cut in range(1, len(data), 11):
        path.write_bytes(data[:cut])
        try:
            values = read_raster(path, None, WHOLE).values
        except InputError:
            refusals += 1
        else:
            assert np.array_equal(values, expected, equal_nan=True)
    assert refusals > 10
    assert capfd.readouterr() == ("", "")


def test_damaged_scale_is_not_passed_over(tmp_path):
    path = write(tmp_path / "a.tif", np.ones((10, 10)), scale=2)
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset><PAMRasterBand")
    with pytest.raises(InputError, match=r"aux\.xml is damaged"):
        read_raster(path, None, WHOLE)
    (tmp_path / "a.tif.aux.xml").unlink()
    path.write_bytes(path.read_bytes().replace(b"</Item>", b"</Itex>"))
    with pytest.raises(InputError, match=r"a\.tif is damaged"):
        read_raster(path, None, WHOLE)


def test_outline_traced_from_the_pixels_is_covered(tmp_path):
    grid = Affine(0.02, 0, 14, 0, -0.02, 61)
    land = np.hypot(*(np.indices((40, 40)) - 19.5)) < 15
    path = write(tmp_path / "a.tif", np.where(land, 3, np.nan), grid, crs="EPSG:4326")
    ((shape, _),) = rasterio.features.shapes(land.astype("uint8"), land, transform=grid)
    outline = read_outline(geojson(tmp_path, shape["coordinates"]))
    mesh = triangulate(outline.polygons[0], 5)
    raster = read_raster(path, outline.projection, (-40, -40, 40, 40))
    raster.check_covers(mesh.points[mesh.cells])
    assert raster.sample(mesh.points) == pytest.approx(3)
    with pytest.raises(InputError, match="no data"):
        raster.check_covers(mesh.points[mesh.cells] + 0.2)
