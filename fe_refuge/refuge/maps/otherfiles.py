"""The formats that are left wholly to GDAL, which runs apart and cannot reach the network."""

import os
import pickle
import subprocess
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fe_refuge.refuge.maps import gdal_worker
from fe_refuge.refuge.maps.features import Layer, choose_layer
from fe_refuge.refuge.maps.gisfiles import damaged, declared_crs, features_of, shapes_of
from fe_refuge.refuge.maps.libraries import maps_extra, private_folder, run_script
from fe_refuge.refuge.maps.winding import by_direction
from fe_refuge.support.errors import InputError

with maps_extra():
    import pyogrio

_SECONDS, _BYTES_PER_SECOND = 60, 2**19
_BY_DIRECTION = ("OpenFileGDB", "ESRIJSON")
_OPTIONS = {"CSV": {"GEOM_POSSIBLE_NAMES": "wkt*,geom*,the_geom,shape", "KEEP_GEOM_COLUMNS": "NO"}}
_SETTINGS = {
    # curl refuses a proxy of an unknown kind before it looks up any name or opens a socket.
    "GDAL_HTTP_PROXY": "offline://none",
    "GDAL_HTTPS_PROXY": "offline://none",
    "CPL_VSIL_CURL_ALLOWED_FILENAME": "none",
    "PROJ_NETWORK": "OFF",
    "GML_DOWNLOAD_SCHEMA": "NO",
    "GML_SKIP_RESOLVE_ELEMS": "ALL",
    "OGR_ORGANIZE_POLYGONS": "DEFAULT",
    "OGR_SQLITE_LIST_VIRTUAL_OGR": "NO",
}


def read_with_gdal(
    source: str, driver: str, name: str, files: Mapping[str, bytes], layer: str | None
) -> Layer:
    """`files` holds the content of the dataset `name`, under plain names of our choosing."""
    with private_folder(files) as folder:
        seconds = _SECONDS + sum(map(len, files.values())) / _BYTES_PER_SECOND
        found = _run(source, driver, folder / name, layer, seconds)
    if "content" not in found:
        if not found["names"]:
            raise InputError(f"{source} has no vector layer. Give a file that holds polygons.")
        choose_layer(source, found["names"], layer)
    meta, ids, blobs, columns = found["content"]
    if blobs is None:
        raise InputError(f"{source} has no geometry. Give its polygons in a column named WKT.")
    if len(ids) < found["count"]:
        raise damaged(source, f"{len(ids)} of its {found['count']} features can be read")
    shapes = shapes_of(source, blobs)
    shapes, doubts = by_direction(source, shapes) if driver in _BY_DIRECTION else (shapes, ())
    remarks = [f"GDAL, which read {source}, says: {each}" for each in found["remarks"][:3]]
    return Layer(
        features_of(meta, ids, shapes, columns),
        declared_crs(meta),
        degrees_by_default=driver == "TopoJSON",
        warnings=(*remarks, *doubts),
    )


def _run(source: str, driver: str, path: Path, layer: str | None, seconds: float) -> dict[str, Any]:
    job = (str(path), layer, _OPTIONS.get(driver, {}))
    setting = {"cwd": path.parent, "env": _environment(source, driver)}
    try:
        run = run_script("GDAL", gdal_worker.__file__, job, timeout=seconds, **setting)
    except subprocess.TimeoutExpired:
        raise damaged(source, f"GDAL had not read it after {seconds:.0f} s") from None
    if run.returncode:
        raise damaged(source, f"GDAL ended with status {run.returncode}")
    found: dict[str, Any] = pickle.loads(run.stdout)
    if "error" in found:
        cause = found["error"].replace(str(path), Path(source).name).split("; It might help")[0]
        raise damaged(source, cause.rstrip("."))
    return found


def _environment(source: str, driver: str) -> dict[str, str]:
    """With no driver but `driver`, so that no file can pass for another kind, or call on one."""
    drivers = set(pyogrio.list_drivers())
    if driver not in drivers:
        raise InputError(
            f"{source} needs GDAL's driver {driver}, which this installation lacks. "
            "Export the polygons as a GeoPackage."
        )
    kept = {key: value for key, value in os.environ.items() if key.lower() != "no_proxy"}
    return kept | _SETTINGS | {"GDAL_SKIP": ",".join(sorted(drivers - {driver}))}
