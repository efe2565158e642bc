"""Maps of a refuge from an outline as GIS layers, in the outline's own coordinates."""

from pathlib import Path

import numpy as np

from fe_refuge.result.fields import Fields
from fe_refuge.support.parallel import on_root

FILE = "sensitivity.gpkg"


def write_layers(fields: Fields, folder: Path) -> bool:
    """A GeoPackage of `habitat_gain` on triangles and `edge_gain` on the coast, if any."""
    if fields.projection is None or "habitat_gain" not in fields.steady or fields.names is not None:
        return False
    gains = fields.steady["habitat_gain"], fields.steady["edge_gain"]
    arrays = (fields.points[:, :2], fields.cells[:, :3], *gains)
    gathered = [fields.comm.gather(each) or [] for each in arrays]
    on_root(fields.comm, lambda: _write(folder / FILE, fields, gathered))
    return True


def _write(path: Path, fields: Fields, gathered: list[list[np.ndarray]]) -> None:
    import pyogrio.raw
    import shapely

    assert fields.projection is not None
    projection, scale = fields.projection
    points, cells, habitat, edge = map(np.concatenate, gathered)
    places = projection.from_kilometres(points / scale)
    sides, counts = np.unique(
        np.sort(cells[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2)), axis=0, return_counts=True
    )
    coast = sides[counts == 1]
    layers = {
        "habitat_gain": ("Polygon", shapely.polygons(places[cells]), habitat[cells]),
        "edge_gain": ("LineString", shapely.linestrings(places[coast]), edge[coast]),
    }
    for name, (kind, shapes, values) in layers.items():
        options = {"layer": name, "driver": "GPKG", "geometry_type": kind, "crs": projection.crs}
        pyogrio.raw.write(path, shapely.to_wkb(shapes), [values.mean(axis=1)], [name], **options)
