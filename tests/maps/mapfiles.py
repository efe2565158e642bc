"""Small map files for the tests, and their areas by independent formulas."""

import json
import warnings
import zipfile

import numpy as np
import pyogrio
import pyproj
import shapely

from fe_refuge.refuge.maps.meshing import Job, triangulate_all

WGS84 = pyproj.Geod(ellps="WGS84")
FORMATS = ("geojson", "shp", "gpkg", "kml", "zip", "kmz")
_DRIVERS = {".geojson": "GeoJSON", ".shp": "ESRI Shapefile", ".gpkg": "GPKG", ".kml": "KML"}


def blob(x, y, radius, count=40, seed=0):
    """A ring with bays and headlands."""
    angle = np.linspace(0, 2 * np.pi, count, endpoint=False)
    reach = radius * np.random.default_rng(seed).uniform(0.7, 1, count)
    return np.column_stack([x + reach * np.cos(angle), y + reach * np.sin(angle)])


def island(x=15.0, y=50.0):
    """An island with a lake, in degrees."""
    return shapely.Polygon(blob(x, y, 0.2), [blob(x, y, 0.05, 9)])


def geodesic_area(polygon):
    return WGS84.geometry_area_perimeter(shapely.orient_polygons(polygon))[0] / 1e6


def zone_area(south, north, width):
    """The area in km² between two parallels, over `width` degrees of longitude."""
    e, sine = np.sqrt(WGS84.es), np.sin(np.radians([south, north]))
    primitive = sine / (1 - (e * sine) ** 2) + np.arctanh(e * sine) / e
    return (WGS84.b / 1e3) ** 2 / 2 * np.radians(width) * np.diff(primitive)[0]


def reprojected(geometry, crs):
    transformer = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
    return shapely.transform(geometry, transformer.transform, interleaved=False)


def write(path, shapes, crs="EPSG:4326", layer=None, encoding=None, **columns):
    """Write through GDAL, in the format of the extension."""
    if path.suffix in (".zip", ".kmz"):
        folder = path.parent / f"{path.name}.content"
        folder.mkdir()
        write(folder / ("doc.kml" if path.suffix == ".kmz" else "a.shp"), shapes, crs, **columns)
        return zipped(path, {f"data/{each.name}": each.read_bytes() for each in folder.iterdir()})
    with warnings.catch_warnings(action="ignore"):
        pyogrio.raw.write(
            path,
            shapely.to_wkb(shapes),
            [np.array(values) for values in columns.values()],
            list(columns),
            driver=_DRIVERS[path.suffix],
            geometry_type="Unknown",
            crs=crs,
            layer=layer,
            encoding=encoding,
        )
    return path


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return path


def geojson(folder, *polygons):
    """One feature for each list of rings, written exactly as given."""
    features = [
        {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": rings}}
        for rings in polygons
    ]
    content = {"type": "FeatureCollection", "features": features}
    return text(folder / "a.geojson", json.dumps(content, default=np.ndarray.tolist))


def text(path, content):
    path.write_text(content)
    return path


def box(west, south, east, north):
    return [[west, south], [east, south], [east, north], [west, north], [west, south]]


def area(outline):
    return sum(polygon.area for polygon in outline.polygons)


def holes(outline):
    return [len(polygon.interiors) for polygon in outline.polygons]


def triangulate(polygon, size):
    return triangulate_all([Job(polygon, size)])[0]
