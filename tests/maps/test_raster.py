"""Where the pixels of a habitat lie, and what becomes of those that have no data."""

import pickle

import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.features
import shapely
from mapfiles import geojson
from rasterfiles import GRID, WHOLE, centres, read, scatter, with_gap, write
from rasterio.transform import Affine

from fe_refuge.refuge.maps.outline import read_outline
from fe_refuge.refuge.maps.projection import Projection
from fe_refuge.refuge.rasters import bands
from fe_refuge.support.errors import InputError

AROUND = (-20, -20, 20, 20)
FINE = Affine(0.5, 0, 100, 0, -0.5, 220)
ISLAND = shapely.Point(110.1, 209.8).buffer(7.3)


@pytest.mark.parametrize("grid", [GRID, Affine(2, 0, 100, 0, 2, 200), Affine(2, 1, 95, 1, -2, 215)])
def test_linear_field_is_exact_with_scale_and_offset(tmp_path, grid):
    x, y = centres(grid, 10, 10)
    path = write(tmp_path / "Forêt 1!.TIF", x - 3 * y, grid, scale=0.5, offset=7)
    raster = pickle.loads(pickle.dumps(read(path, (106, 206, 114, 214))))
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
    raster = read(path, AROUND, projection)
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
    raster = read(path, bounds, projection)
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
        path = write(tmp_path / "a.tif", values, **options)
    with pytest.raises(InputError, match=r"a\.tif has no data in 1 pixel .* at \(111, 211\)"):
        read(path)
    raster = read(path, (100, 200, 110, 220))
    assert raster.sample([*scatter(*WHOLE), (111, 211)]) == pytest.approx(3)


def test_gap_is_filled_only_on_the_coast(tmp_path):
    path = write(tmp_path / "a.tif", with_gap(4, 5), nodata=0)
    grazed, cut = (read(path, (101, 201, east, 219)) for east in (110.5, 111.5))
    assert grazed.sample((110.4, 211)) == cut.sample((111.4, 211)) == 3
    assert not grazed.warnings
    assert "no data in 1 pixel on the coast, at (111, 211)" in cut.warnings[0]
    with pytest.raises(InputError, match="1 pixel"):
        read(path, (101, 201, 112.5, 219))
    assert not read(path, shapely.box(*WHOLE) - shapely.box(110, 210, 112, 212)).warnings


def test_gaps_are_counted(tmp_path):
    path = write(tmp_path / "a.tif", with_gap(slice(2, 5), slice(3, 10)), nodata=0)
    with pytest.raises(InputError, match=r"9 pixels .* \(107, 211\) and \(111, 215\)"):
        read(path, (101, 201, 112.5, 219))


def test_samples_are_continuous_up_to_a_gap(tmp_path):
    values = np.random.default_rng(0).random((10, 10))
    values[:, 5:] = values[4, 4] = np.nan
    raster = read(write(tmp_path / "a.tif", values), (100, 200, 108.5, 220))
    path = np.linspace((108, 200), (108, 220), 2001)
    assert np.abs(np.diff(raster.sample(path))).max() < 0.02


def test_refuge_beyond_the_raster(tmp_path):
    path = write(tmp_path / "a.tif", np.ones((10, 10)))
    bounds = (105, 205, 123, 215)
    with pytest.raises(InputError, match=r"1.5 pixels beyond the raster, at \(12"):
        read(path, bounds)
    with pytest.raises(InputError, match=r"lies beyond the raster, at \(0, 0\)"):
        read(path, AROUND)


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
        read(path, AROUND, Projection("EPSG:4326", 0, 0))


def test_window_has_a_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(bands, "MAX_PIXELS", 99)
    with pytest.raises(InputError, match="100 pixels around the refuge"):
        read(write(tmp_path / "a.tif", np.ones((10, 10))))


def test_world_file_places_a_plain_tiff(tmp_path):
    path = write(tmp_path / "a.tif", centres(GRID, 10, 10)[0], transform=None)
    path.with_suffix(".TFW").write_text("2\n0\n0\n-2\n101\n219\n")
    assert read(path).sample([107.5, 210]) == pytest.approx(107.5)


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
        read(path)


def test_truncated_raster_is_read_rightly_or_refused(tmp_path, capfd):
    path = write(tmp_path / "a.tif", with_gap(4, 5), nodata=0, scale=2, compress="deflate")
    data, expected, refusals = path.read_bytes(), read(path, fill=1).values, 0
    for cut in range(1, len(data), 11):
        path.write_bytes(data[:cut])
        try:
            values = read(path, fill=1).values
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
        read(path)
    (tmp_path / "a.tif.aux.xml").unlink()
    path.write_bytes(path.read_bytes().replace(b"</Item>", b"</Itex>"))
    with pytest.raises(InputError, match=r"a\.tif is damaged"):
        read(path)


def test_outline_traced_from_the_pixels_is_covered(tmp_path):
    grid = Affine(0.02, 0, 14, 0, -0.02, 61)
    land = np.hypot(*(np.indices((40, 40)) - 19.5)) < 15
    path = write(tmp_path / "a.tif", np.where(land, 3, np.nan), grid, crs="EPSG:4326")
    ((shape, _),) = rasterio.features.shapes(land.astype("uint8"), land, transform=grid)
    outline = read_outline(geojson(tmp_path, shape["coordinates"]))
    raster = read(path, outline.polygons[0], outline.projection)
    assert raster.sample(shapely.get_coordinates(outline.polygons)) == pytest.approx(3)
    assert not raster.warnings
    with pytest.raises(InputError, match="no data"):
        read(path, shapely.transform(outline.polygons[0], lambda xy: xy + 3), outline.projection)


def mosaic(dtype="float32"):
    return np.random.default_rng(1).integers(20, 60, (40, 40)).astype(dtype)


def on_island(tmp_path, values, **options):
    raster = read(write(tmp_path / "a.tif", values, FINE, **options), ISLAND)
    return raster, raster.sample(shapely.get_coordinates(ISLAND))


@pytest.mark.parametrize("filler", [0, -9999, 255, 1e20, 9.96921e36, -3.4e38])
def test_clipping_gives_one_habitat_whatever_it_fills_in(tmp_path, filler):
    inside = shapely.contains_xy(ISLAND, *centres(FINE, 40, 40))
    _, expected = on_island(tmp_path, np.where(inside, mosaic(), np.nan))
    raster, values = on_island(tmp_path, np.where(inside, mosaic(), filler))
    assert values == pytest.approx(expected, abs=1e-12)
    assert 20 <= values.min() < values.max() < 60
    assert (raster.low, raster.high, raster.warnings) == (20, 59, ())


def test_true_values_beyond_the_coast_are_not_blended_in(tmp_path):
    touched = rasterio.features.rasterize([ISLAND], (40, 40), transform=FINE, all_touched=True)
    _, expected = on_island(tmp_path, np.where(touched, mosaic(), np.nan))
    _, values = on_island(tmp_path, np.where(touched, mosaic(), 500 + mosaic()))
    assert values == pytest.approx(expected, abs=1e-12)


def test_cropping_may_fall_short_by_part_of_a_pixel(tmp_path):
    path = write(tmp_path / "a.tif", centres(GRID, 10, 10)[0])
    near, far = (read(path, (101, 201, east, 219)) for east in (120.8, 121.6))
    assert near.sample((120.7, 210)) == pytest.approx(119)
    assert not near.warnings
    assert "0.8 pixels beyond" in far.warnings[0]


def test_islet_between_the_centres_borrows_from_the_nearest_land(tmp_path):
    values = np.where(centres(GRID, 10, 10)[0] < 106, 3.0, np.nan)
    land = shapely.box(100, 200, 106, 220) | shapely.box(117.5, 209.5, 118.5, 210.5)
    raster = read(write(tmp_path / "a.tif", values), land)
    assert raster.sample((118, 210)) == 3
    assert "from up to 7 pixels away" in raster.warnings[0]


@pytest.mark.parametrize(
    ("mark", "dtype", "spelled"),
    [
        (-9999, "int16", "-9999"),
        (-32768, "int16", "-32768"),
        (65535, "uint16", "65535"),
        (-2147483647, "int32", "-2147483647"),
        (-999.9, "float32", "-999.9"),
        (-99, "float32", "-99"),
        (9999, "float64", "9999"),
        (1e20, "float32", "1e+20"),
        (9.96921e36, "float32", "9.96921e+36"),
    ],
)
def test_undeclared_mark_inside_is_named_and_can_be_declared(tmp_path, mark, dtype, spelled):
    values = mosaic(dtype)
    values[20, 22] = mark
    path = write(tmp_path / "a.tif", values, FINE, scale=0.1)
    with pytest.raises(InputError) as refusal:
        read(path, ISLAND, formula="1 + value^2")
    assert f"a.tif holds {spelled} in 1 pixel of the refuge, at (111.25, 209.75)" in str(
        refusal.value
    )
    assert read(path, ISLAND, nodata=float(spelled), fill=7).sample((111.25, 209.75)) == 7
    assert read(path, ISLAND, nodata=[]).sample((111.25, 209.75)) == pytest.approx(mark / 10)


@pytest.mark.parametrize(("mark", "dtype"), [(255, "uint8"), (-128, "int8"), (123456, "int32")])
def test_number_that_may_be_a_mark_gets_a_warning(tmp_path, mark, dtype):
    values = mosaic(dtype)
    values[20, 22] = mark
    assert f"holds {mark} in 1 pixel" in on_island(tmp_path, values)[0].warnings[0]


def test_mark_that_resampling_has_smeared_is_still_named(tmp_path):
    values = mosaic()
    values[20, 18:23] = [-3000, -9000, -9999, -8000, -2000]
    with pytest.raises(InputError, match=r"holds -9999 in 1 pixel.*resampling"):
        on_island(tmp_path, values)
    values[20, 18:23] = [20000, 60000, 65535, 55000, 10000]
    assert "holds 65535 in 1 pixel" in on_island(tmp_path, values)[0].warnings[0]


@pytest.mark.parametrize("numbers", [range(256), range(65000, 65536), [0, 255], [-1, 1], [1, 9]])
def test_ordinary_numbers_are_no_marks(tmp_path, numbers):
    raster = read(write(tmp_path / "a.tif", np.resize(np.int32(numbers), (40, 40)), FINE))
    assert (raster.low, raster.high, raster.warnings) == (min(numbers), max(numbers), ())


@pytest.mark.parametrize("dtype", ["uint8", "int16", "float32"])
def test_classes_and_formula_come_before_interpolation(tmp_path, dtype):
    path = write(tmp_path / "a.tif", np.tile([41, 43, 42, 90, 90], (10, 2)).astype(dtype))
    between = [(102, 210), (107, 210)]
    assert read(path, classes={41: 1, 42: 9, 43: 2, "other": 5}).sample(between).tolist() == [
        1.5,
        5,
    ]
    assert read(path, formula="(value - 42)^2").sample(between).tolist() == [1, 48**2]
    with pytest.raises(InputError, match=r"does not list \(43, 90\) in 60 pixels"):
        read(path, classes={41: 1, 42: 2})
    with pytest.raises(InputError, match=r"\(101, 219\).* 41 there gives -inf"):
        read(path, formula="log(value - 41)")
    assert "none of the listed" in read(path, classes={1: 1, "other": 2}).warnings[0]


def test_the_sea_needs_no_class(tmp_path):
    inside = shapely.contains_xy(ISLAND, *centres(FINE, 40, 40))
    path = write(tmp_path / "a.tif", np.where(inside, 1, mosaic("uint8")), FINE)
    assert read(path, ISLAND, classes={1: 2.5}).bounds == (2.5, 2.5)


@pytest.mark.parametrize("angle", [0, 25])
def test_mean_over_a_square_weighs_pixels_by_their_shares(tmp_path, angle):
    grid = Affine.rotation(angle, (110, 210)) @ FINE
    raster = read(write(tmp_path / "a.tif", mosaic(), grid), ISLAND)
    corners = [
        [grid @ (j + a, i + b) for a, b in ((0, 0), (1, 0), (1, 1), (0, 1))]
        for i, j in np.ndindex(40, 40)
    ]
    places = scatter(107, 207, 113, 213)[:5]
    squares = shapely.box(*(places - 1.15).T, *(places + 1.15).T)
    shares = shapely.area(shapely.intersection(squares[:, None], shapely.polygons(corners)))
    expected = shares @ mosaic().ravel() / 2.3**2
    assert raster.over_squares(places, 2.3) == pytest.approx(expected, rel=1e-3 if angle else 1e-10)
