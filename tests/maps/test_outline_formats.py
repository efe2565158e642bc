"""Formats that GDAL reads, archives within archives, and the direction of rings."""

import gzip
import json
import socket
import struct
import tarfile
import warnings

import numpy as np
import pyogrio
import pytest
import shapely
from cases import case
from mapfiles import area, geodesic_area, holes, island, text, write, zipped

from fe_refuge.refuge.maps import members, otherfiles
from fe_refuge.refuge.maps.formats import DRIVERS, is_outline
from fe_refuge.refuge.maps.outline import read_outline
from fe_refuge.solver.fingerprint import fingerprint
from fe_refuge.support.errors import InputError

SMALL = shapely.box(16, 50, 16.1, 50.1)


def near(*polygons, less=()):
    total = sum(map(geodesic_area, polygons)) - sum(map(geodesic_area, less))
    return pytest.approx(total, rel=2e-5)


def export(path, shapes, driver=None, kind="Polygon", layer=None, **columns):
    driver = driver or DRIVERS[path.suffix]
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(
            path,
            shapely.to_wkb(shapes),
            [np.array(values) for values in columns.values()],
            list(columns),
            driver=driver,
            geometry_type=kind,
            crs="EPSG:4326",
            layer=layer,
            layer_options={"GEOMETRY": "AS_WKT"} if driver == "CSV" else None,
        )
    return path


def content(folder, prefix=""):
    files = (each for each in folder.rglob("*") if each.is_file())
    return {f"{prefix}{each.relative_to(folder)}": each.read_bytes() for each in files}


@pytest.mark.parametrize("suffix", ["gdb", "fgb", "gml", "tab", "mif", "sqlite", "csv", "geojsons"])
def test_each_format_gives_the_geodesic_area(tmp_path, suffix, capfd):
    driver = "GeoJSONSeq" if suffix == "geojsons" else None
    path = export(tmp_path / f"a.{suffix}", [SMALL, island()], driver, site=["Wood", "Isle"])
    outline = read_outline(
        path, select={"site": "Isle"}, crs="EPSG:4326" * (suffix == "csv") or None
    )
    assert (area(outline), holes(outline), outline.warnings) == (near(island()), [1], ())
    assert capfd.readouterr() == ("", "")


def test_topojson(tmp_path):
    arcs = [[[16, 50], [16, 50.1], [16.1, 50.1]], [[16.1, 50.1], [16.1, 50], [16, 50]]]
    objects = {"wood": {"type": "Polygon", "arcs": [[0, 1]]}}
    path = text(
        tmp_path / "a.json", json.dumps({"arcs": arcs, "objects": objects, "type": "Topology"})
    )
    assert area(read_outline(path)) == near(SMALL)


def test_geodatabase_with_several_layers(tmp_path):
    (tmp_path / "in").mkdir()
    path = export(tmp_path / "in" / "a.gdb", [SMALL], layer="wood")
    export(path, [shapely.Point(16, 50)], kind="Point", layer="huts")
    notes = {"sources.csv": "id,title\n1,Survey", "about.json": "{}"}
    archive = zipped(tmp_path / "a.zip", content(tmp_path / "in", "data/") | notes)
    assert area(read_outline(archive)) == near(SMALL)
    before = fingerprint(case("sis", {"file": path}))
    export(path, [island()], layer="isle")
    assert fingerprint(case("sis", {"file": path})) != before
    with pytest.raises(InputError, match="several layers: wood, isle"):
        read_outline(path)
    archive = zipped(tmp_path / "b.gdb.zip", content(path))
    assert area(read_outline(archive, layer="isle")) == near(island())
    with pytest.raises(InputError, match="no such geodatabase"):
        read_outline(tmp_path / "b.gdb")


@pytest.mark.parametrize("suffix", ["fgb", "gml", "gdb"])
def test_a_file_that_is_cut_off_is_refused(tmp_path, suffix):
    path = export(tmp_path / f"a.{suffix}", [SMALL, island(), island(18)])
    victim = max(path.glob("*.gdbtable")) if path.is_dir() else path
    victim.write_bytes(victim.read_bytes()[:-200])
    with pytest.raises(InputError, match="damaged or cut off"):
        read_outline(path)


def shares(tmp_path, *shapes):
    inner = {}
    for number, shape in enumerate(shapes):
        (folder := tmp_path / f"share{number}").mkdir()
        write(folder / "areas-polygons.shp", [shape], NAME=[f"site {number}"])
        write(folder / "areas-points.shp", [shape.centroid], NAME=["hut"])
        inner[f"areas_{number}.zip"] = zipped(tmp_path / "inner.zip", content(folder)).read_bytes()
    return inner


def test_inner_archives_are_shares_of_one_layer(tmp_path):
    path = zipped(tmp_path / "a.zip", shares(tmp_path, island(), SMALL) | {"sources.csv": "a,b"})
    outline = read_outline(path)
    assert area(outline) == near(island(), SMALL)
    assert "in 2 inner archives" in outline.warnings[0]
    assert area(read_outline(path, select={"NAME": "site 1"})) == near(SMALL)
    assert area(read_outline(path, layer="areas-polygons")) == near(island(), SMALL)
    assert area(read_outline(path, layer="areas_0.zip/areas-polygons.shp")) == near(island())
    with pytest.raises(InputError, match="2 × Point"):
        read_outline(path, layer="areas-points")


def test_an_outline_beside_inner_archives_is_read_alone(tmp_path):
    path = zipped(
        tmp_path / "a.zip", shares(tmp_path, island()) | {"wood.geojson": shapely.to_geojson(SMALL)}
    )
    outline = read_outline(path)
    assert area(outline) == near(SMALL)
    assert "but not areas_0.zip" in outline.warnings[0]
    assert area(read_outline(path, layer="areas_0")) == near(island())


def test_tar_and_gzip(tmp_path):
    plain = write(tmp_path / "a.geojson", [SMALL])
    (tmp_path / "b.geojson.gz").write_bytes(gzip.compress(plain.read_bytes()))
    with tarfile.open(tmp_path / "c.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "b.geojson.gz", "data/b.geojson.gz")
    assert area(read_outline(tmp_path / "b.geojson.gz")) == near(SMALL)
    assert area(read_outline(tmp_path / "c.tar.gz")) == near(SMALL)
    assert not is_outline("mesh.vol.gz")


def test_inner_archives_have_limits(tmp_path, monkeypatch):
    path = zipped(tmp_path / "a.zip", {"a.geojson": shapely.to_geojson(SMALL)})
    for _ in range(7):
        zipped(path, {"a.zip": path.read_bytes()})
    with pytest.raises(InputError, match="6 levels deep"):
        read_outline(path)
    monkeypatch.setattr(members, "MAX_BINARY_BYTES", 1500)
    with pytest.raises(InputError, match="expands to"):
        read_outline(path)


def square(half, x=15.0):
    return shapely.box(x - half / 100, 50 - half / 100, x + half / 100, 50 + half / 100)


def ring(polygon, outer):
    return shapely.get_coordinates(shapely.orient_polygons(polygon, exterior_cw=outer))


def shapefile(tmp_path, rings):
    """One record of squares, in the given order and directions."""
    largest = max((shapely.Polygon(each) for each in rings), key=shapely.area)
    stand_in = [square(1, 20 + each) for each in range(len(rings))]
    path = write(tmp_path / "a.shp", [shapely.MultiPolygon(stand_in)])
    points, data = np.concatenate(rings).tobytes(), bytearray(path.read_bytes())
    data[36:68] = data[112:144] = struct.pack("<4d", *largest.bounds)
    path.write_bytes(data[: -len(points)] + points)
    return path


def esri_json(tmp_path, rings):
    feature = {"attributes": {"id": 1}, "geometry": {"rings": [each.tolist() for each in rings]}}
    layer = {"spatialReference": {"wkid": 4326}, "features": [feature]}
    return text(tmp_path / "a.json", json.dumps(layer))


PARK, CORE, LAKE, POND = square(9), square(4), square(2), square(1, 15.07)
RECORDS = {
    "core": ([(PARK, True), (CORE, True)], [], [], True),
    "lake": ([(LAKE, False), (PARK, True)], [], [LAKE], False),
    "core and pond": ([(CORE, True), (POND, False), (PARK, True)], [], [POND], True),
    "lake in both": ([(PARK, True), (LAKE, False), (CORE, True), (LAKE, False)], [], [LAKE], True),
    "island": ([(PARK, True), (CORE, False), (LAKE, True)], [LAKE], [CORE], False),
    "all reversed": ([(PARK, False), (LAKE, True)], [], [LAKE], False),
    "no outer ring": ([(PARK, False), (LAKE, False)], [], [LAKE], False),
}


@pytest.mark.parametrize(
    ("make", "name"), [*((shapefile, name) for name in RECORDS), (esri_json, "core and pond")]
)
def test_direction_tells_holes_in_esris_formats(tmp_path, make, name):
    rings, more, less, doubted = RECORDS[name]
    outline = read_outline(make(tmp_path, [ring(*each) for each in rings]))
    assert area(outline) == near(PARK, *more, less=less)
    assert any("so it is no hole" in each for each in outline.warnings) == doubted


@pytest.mark.parametrize("suffix", ["geojson", "gpkg", "kml"])
def test_place_tells_holes_in_other_formats(tmp_path, suffix):
    park = shapely.Polygon(ring(PARK, True), [ring(POND, True)])
    outline = read_outline(write(tmp_path / f"a.{suffix}", [shapely.MultiPolygon([park, CORE])]))
    assert (area(outline), outline.warnings) == (near(PARK, less=[POND]), ())


def test_a_core_zone_in_a_geodatabase_is_no_hole(tmp_path):
    path = export(tmp_path / "a.gdb", [shapely.MultiPolygon([PARK, CORE])], kind="MultiPolygon")
    assert area(read_outline(path)) == near(PARK)


@pytest.fixture
def address(monkeypatch):
    """A server of our own, which nobody may call."""
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(otherfiles, "_SECONDS", 10)
    with socket.create_server(("127.0.0.1", 0)) as server:
        yield f"http://127.0.0.1:{server.getsockname()[1]}"
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


@pytest.mark.parametrize("suffix", ["fgb", "gml"])
def test_a_file_cannot_pass_for_one_that_points_to_a_server(tmp_path, address, suffix):
    layer = f'<OGRVRTLayer name="a"><SrcDataSource>{address}/a.json</SrcDataSource></OGRVRTLayer>'
    with pytest.raises(InputError, match="damaged"):
        read_outline(
            text(tmp_path / f"a.{suffix}", f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
        )


def test_links_in_a_file_are_not_followed(tmp_path, address):
    path = export(tmp_path / "a.gml", [SMALL])
    schema = f"{address}/wfs?SERVICE=WFS&amp;REQUEST=DescribeFeatureType&amp;TYPENAME=a"
    assert " a.xsd" in path.read_text()
    assert area(read_outline(text(path, path.read_text().replace("a.xsd", schema)))) == near(SMALL)
    topology = {
        "type": "Topology",
        "crs": {"type": "name", "properties": {"name": f"{address}/crs"}},
        "objects": {"a": {"type": "Polygon", "arcs": [[0]]}},
        "arcs": [ring(SMALL, True).tolist()],
    }
    assert area(read_outline(text(tmp_path / "a.json", json.dumps(topology)))) == near(SMALL)
