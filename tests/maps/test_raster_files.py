"""The formats of rasters, and that none leads to the network."""

import gzip
import socket
import struct
import threading

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from cases import box, case, model
from mapfiles import zipped
from rasterfiles import GRID, centres, read, write
from rasterio.transform import Affine
from scipy.io import netcdf_file

from fe_refuge.refuge.maps.projection import Projection
from fe_refuge.solver.fingerprint import fingerprint
from fe_refuge.support.errors import InputError

VALUES = np.arange(1, 101, dtype="uint8").reshape(10, 10)
PLACES = np.stack(centres(GRID, 10, 10), axis=-1)
HEADER = "ncols 10\nnrows 10\nxllcorner 100\nyllcorner 200\ncellsize 2.0\nNODATA_value -9999\n"
GRID_TEXT = HEADER + "".join(" ".join(f"{each}.25" for each in row) + "\n" for row in VALUES)


@pytest.mark.parametrize(
    ("driver", "name"),
    [
        ("AAIGrid", "a.asc"),
        ("AAIGrid", "a.b.txt"),
        ("netCDF", "a.nc"),
        ("HFA", "a.img"),
        ("EHdr", "a.bil"),
        ("ENVI", "a.dat"),
        ("RRASTER", "a.grd"),
        ("RST", "a.rst"),
        ("SAGA", "a.sdat"),
        ("GS7BG", "a.grd"),
        ("GPKG", "a.gpkg"),
        ("PNG", "a.png"),
        ("XYZ", "a.xyz"),
        ("COG", "a.TIFF"),
        ("VRT", "a.vrt"),
    ],
)
def test_format_is_read(tmp_path, driver, name):
    source = write(tmp_path / "source.tif", VALUES, crs="EPSG:32633")
    rasterio.shutil.copy(source, tmp_path / name, driver=driver)
    assert read(tmp_path / name).sample(PLACES) == pytest.approx(VALUES)


def test_arcinfo_grid_is_a_folder(tmp_path):
    """GDAL does not write this format: here is one tile of floats, with its index and header."""
    start, pixels = b"\0\0\x27\x0a\xff\xff\xfc\x14" + bytes(16), VALUES.astype(">f4").tobytes()
    files = {
        "hdr.adf": struct.pack(">16s2i232x2d16x5i", b"GRID1.2", 2, 0, 2, 2, 1, 1, 10, 1, 10),
        "dblbnd.adf": struct.pack(">4d", 100, 200, 120, 220),
        "sta.adf": struct.pack(">4d", 1, 100, 50.5, 29),
        "w001001.adf": start + struct.pack(">i72xh", 251, 200) + pixels,
        "w001001x.adf": start + struct.pack(">i72x2i", 54, 50, 200),
    }
    (folder := tmp_path / "cover").mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    packed = zipped(tmp_path / "a.zip", {f"cover/{name}": each for name, each in files.items()})
    for path in (folder, folder / "w001001.adf", packed):
        assert read(path).sample(PLACES) == pytest.approx(VALUES)


def test_archives_are_read(tmp_path):
    (tmp_path / "a.asc.gz").write_bytes(gzip.compress(GRID_TEXT.encode()))
    zipped(tmp_path / "a.zip", {"maps/a.asc": GRID_TEXT, "__MACOSX/._a.asc": "x", "read.me": "x"})
    for name in ("a.asc.gz", "a.zip"):
        assert read(tmp_path / name).sample(PLACES) == pytest.approx(VALUES + 0.25)
    with pytest.raises(InputError, match=r"holds a\.asc, b\.asc"):
        read(zipped(tmp_path / "b.zip", {"a.asc": GRID_TEXT, "b.asc": GRID_TEXT}))


@pytest.mark.parametrize(
    "data",
    [
        GRID_TEXT.replace("\n", "\r\n").encode("utf-16"),
        GRID_TEXT.replace(" ", "\t").encode("utf-8-sig"),
        GRID_TEXT.replace(".", ",").upper().encode(),
        GRID_TEXT.replace("corner 100", "center 101").replace("corner 200", "center 201").encode(),
        GRID_TEXT.replace(
            HEADER, "north: 220\nsouth: 200\neast: 120\nwest: 100\nrows: 10\ncols: 10\n"
        ).encode(),
    ],
    ids=["utf-16", "tabs", "commas", "centres", "grass"],
)
def test_ascii_grid_as_people_save_it(tmp_path, data):
    (tmp_path / "a.asc").write_bytes(data)
    assert read(tmp_path / "a.asc").sample(PLACES) == pytest.approx(VALUES + 0.25, abs=1e-12)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("45.25", "NA", r"no data in 1 pixel .* \(109, 211\)"),
        ("\n1.25 2.25 3.25", "\nNA NA NA", None),
        ("45.25", "-9999", r"no data in 1 pixel .* \(109, 211\)"),
        ("45.25", "forest", "line 11: 'forest' is not a number"),
        (" 45.25", "", "99 cells, and its header says 100"),
        ("45.25", "1,234", "decimals or thousands"),
    ],
)
def test_ascii_grid_is_not_misread(tmp_path, old, new, words):
    (path := tmp_path / "a.asc").write_text(GRID_TEXT.replace(old, new))
    if words is None:
        assert read(path, (100, 200, 120, 218)).sample(PLACES[1:]) == pytest.approx(
            VALUES[1:] + 0.25
        )
        return
    with pytest.raises(InputError, match=words):
        read(path)


def test_crs_places_a_grid_that_has_none(tmp_path):
    grid, around = (
        Affine(0.1, 0, 13.5, 0, -0.1, 60.5),
        ((-9, -9, 9, 9), Projection("EPSG:4326", 14, 60)),
    )
    twin = read(write(tmp_path / "a.tif", VALUES, grid, crs="EPSG:4326"), *around)
    path = write(tmp_path / "b.asc", VALUES, grid, driver="AAIGrid")
    with pytest.raises(InputError, match="no coordinate system"):
        read(path, *around)
    assert read(path, *around, crs="EPSG:4326").sample((3, 4)) == pytest.approx(twin.sample((3, 4)))


def test_band_is_chosen_by_number_or_name(tmp_path):
    path = write(tmp_path / "a.tif", np.stack([VALUES, 2 * VALUES, VALUES.T]))
    with rasterio.open(path, "r+") as file:
        file.descriptions, file.scales = ("rain", "heat", "cover"), (1, 0.25, 1)
    assert read(path, band=2).sample(PLACES) == pytest.approx(VALUES / 2)
    assert read(path, band="cover").sample(PLACES) == pytest.approx(VALUES.T)
    for band, words in ((None, "rain, heat, cover"), (4, "1 to 3"), ("hat", "heat"), (0, "from 1")):
        with pytest.raises(InputError, match=words):
            read(path, band=band)


def test_netcdf_as_climate_models_write_it(tmp_path):
    """Latitudes rise, numbers are packed, time is a third axis, and no datum is named."""
    latitudes, longitudes = 59.55 + np.arange(10) / 10, 13.55 + np.arange(10) / 10
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        axes = {"time": [0, 1], "lat": latitudes, "lon": longitudes}
        units = ("days since 2000-01-01", "degrees_north", "degrees_east")
        for (name, values), unit in zip(axes.items(), units, strict=True):
            file.createDimension(name, len(values))
            axis = file.createVariable(name, "d", (name,))
            axis[:], axis.units = values, unit
        for name, factor in (("rain", 1), ("heat", 2)):
            variable = file.createVariable(name, "h", tuple(axes))
            variable[:] = factor * (np.arange(10)[:, None] + np.array([0, 100])[:, None, None])
            variable.scale_factor, variable.add_offset = 0.5, 3.0
    around = (-9, -9, 9, 9), Projection("EPSG:4326", 14, 60.1)
    assert read(path, *around, variable="heat", band=2).sample((0, 0)) == pytest.approx(108.5)
    for keys, words in (({}, "variables: rain, heat"), ({"variable": "hat"}, "no variable 'hat'")):
        with pytest.raises(InputError, match=words):
            read(path, *around, **keys)


def mosaic_of(*sources, band=""):
    tiles = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename>'
        '<SourceBand>1</SourceBand><SrcRect xOff="0" yOff="0" xSize="10" ySize="5"/>'
        f'<DstRect xOff="0" yOff="{5 * index}" xSize="10" ySize="5"/></SimpleSource>'
        for index, name in enumerate(sources)
    )
    return (
        '<VRTDataset rasterXSize="10" rasterYSize="10"><GeoTransform>100,2,0,220,0,-2'
        f'</GeoTransform><VRTRasterBand dataType="Byte" band="1" {band}>{tiles}</VRTRasterBand>'
        "</VRTDataset>"
    )


def test_mosaic_of_local_tiles(tmp_path):
    (tmp_path / "tiles").mkdir()
    write(tmp_path / "tiles" / "north.tif", VALUES[:5])
    write(tmp_path / "south.asc", VALUES[5:], driver="AAIGrid")
    (path := tmp_path / "a.vrt").write_text(mosaic_of("tiles/north.tif", "south.asc"))
    assert read(path).sample(PLACES) == pytest.approx(VALUES)
    subject = case(model("sis", R0={"raster": path}), box(8, 6))
    before = fingerprint(subject)
    write(tmp_path / "tiles" / "north.tif", VALUES[5:])
    assert fingerprint(subject) != before
    for sources, words in ((["lost.tif"], "lost.tif"), (["a.vrt"], "circle")):
        path.write_text(mosaic_of(*sources))
        with pytest.raises(InputError, match=words):
            read(path)


@pytest.mark.parametrize(
    ("driver", "name"),
    [("EHdr", "a.bil"), ("ENVI", "a.dat"), ("netCDF", "a.nc"), ("PCRaster", "a.map")],
)
def test_file_that_is_cut_off_is_refused(tmp_path, driver, name):
    source = write(tmp_path / "source.tif", VALUES.astype("float32"), crs="EPSG:32633")
    rasterio.shutil.copy(source, path := tmp_path / name, driver=driver)
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(InputError, match="cut off"):
        read(path)


@pytest.fixture
def server(monkeypatch):
    """The address of a listener of this test's own, and the connections that it has had."""
    calls = []
    for name in ("http_proxy", "https_proxy", "all_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    with socket.create_server(("127.0.0.1", 0)) as listener:

        def serve():
            while True:
                try:
                    connection, caller = listener.accept()
                except OSError:
                    return
                calls.append(caller)
                connection.close()

        threading.Thread(target=serve, daemon=True).start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}", calls
        listener.shutdown(socket.SHUT_RDWR)


def test_no_file_leads_to_the_network(tmp_path, server):
    address, calls = server
    remote = mosaic_of(f"/vsicurl/{address}/a.tif")
    service = (
        f'<GDAL_WMS><Service name="TiledWMS"><ServerUrl>{address}/wms?</ServerUrl>'
        "<TiledGroupName>a</TiledGroupName></Service></GDAL_WMS>"
    )
    files = {
        "a.vrt": remote,
        "b.tif": remote,
        "c.vrt": mosaic_of(f"{address}/a.tif"),
        "d.vrt": mosaic_of(f'NETCDF:"{address}/a.nc":v'),
        "e.vrt": mosaic_of("a.vrt"),
        "f.xml": service,
        "g.vrt": mosaic_of("f.xml"),
        "h.vrt": remote.replace("SourceFilename", "sourcefilename"),
        "i.vrt": mosaic_of(band=f'subClass="VRTRawRasterBand" SourceFilename="/vsicurl/{address}"'),
    }
    for name, content in files.items():
        (tmp_path / name).write_text(content)
    for name in files:
        with pytest.raises(InputError):
            read(tmp_path / name)
    path = write(tmp_path / "plain.tif", VALUES)
    for ending in (".ovr", ".aux"):
        (tmp_path / f"plain.tif{ending}").write_text(service)
    (tmp_path / "plain.tif.aux.xml").write_text(f"<PAMDataset><SRS>{address}</SRS></PAMDataset>")
    assert read(path).high == 100
    named = mosaic_of("plain.tif", "plain.tif").replace("<Geo", f"<SRS>{address}</SRS><Geo")
    (tmp_path / "j.vrt").write_text(named)
    assert read(tmp_path / "j.vrt").high == 50
    assert not calls
    # The listener does notice GDAL, when nothing holds that back.
    with pytest.raises(rasterio.errors.RasterioIOError):
        rasterio.open(tmp_path / "f.xml")
    assert calls
