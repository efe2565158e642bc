"""Finds a layer's files, on disk or in an archive, and hands them to the format's reader."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from fe_refuge.refuge.maps.archives import Files, unpack
from fe_refuge.refuge.maps.features import MAX_BINARY_BYTES, MAX_TEXT_BYTES, Layer, choose_layer
from fe_refuge.refuge.maps.formats import (
    ARCHIVE_SUFFIXES,
    COMPANIONS,
    DRIVERS,
    JSON_SUFFIXES,
    LAYER_SUFFIXES,
    is_outline,
    suffix_of,
)
from fe_refuge.refuge.maps.geojson import read_geojson
from fe_refuge.refuge.maps.kml import read_kml
from fe_refuge.refuge.maps.members import CATALOGUE, choose_members
from fe_refuge.refuge.maps.systems import equivalent
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import files_in, read_bytes

_SEVERAL_LAYERS = (".gpkg", ".sqlite", ".gml")
_TABLE = re.compile(r"a[0-9a-f]{8}\.gdbtabl[ex]")


def read_layer(path: Path, layer: str | None) -> Layer:
    source, suffix = str(path), suffix_of(path)
    if not is_outline(path):
        raise InputError(
            f"{path} does not have the extension of an outline. "
            f"Give one of {', '.join(LAYER_SUFFIXES + ARCHIVE_SUFFIXES)}."
        )
    if suffix in ARCHIVE_SUFFIXES:
        return _read_archive(source, unpack(source, read_bytes(path, MAX_BINARY_BYTES)), layer)
    if suffix == ".gdb":
        tables = {each.name: partial(read_bytes, each) for each in path.glob("*")}
        return _read_geodatabase(source, PurePosixPath(), tables, layer)
    names = [path.name, *(each.name for each in files_in(path.parent, f"{path.stem}."))]
    files = {name: partial(read_bytes, path.with_name(name)) for name in names}
    return _read(source, path.name, files, layer)


def _companion(name: str, suffix: str, names: Collection[str]) -> str | None:
    """The file among `names` that is `name` with another extension, in any letter case."""
    stem = name.rpartition(".")[0]
    found = [each for each in names if each.lower() == (stem + suffix).lower()]
    return min(found, key=lambda each: not each.startswith(stem), default=None)


def _read(source: str, name: str, files: Files, layer: str | None) -> Layer:
    suffix, path = suffix_of(name), PurePosixPath(name)
    if suffix in (*JSON_SUFFIXES, ".kml"):
        reader = read_kml if suffix == ".kml" else read_geojson
        return reader(source, files[name](MAX_TEXT_BYTES), layer)
    if path.name.lower() == CATALOGUE:
        return _read_geodatabase(source.rpartition("/")[0], path.parent, files, layer)
    # Loading GDAL takes longer than reading most outlines.
    from fe_refuge.refuge.maps.gisfiles import read_geopackage, read_shapefile
    from fe_refuge.refuge.maps.otherfiles import read_with_gdal

    beside = {each: _companion(name, each, files) for each in COMPANIONS.get(suffix, ())}
    found = {suffix: name} | beside
    content = {each: files[file](MAX_BINARY_BYTES) for each, file in found.items() if file}
    if suffix not in _SEVERAL_LAYERS:
        choose_layer(source, [path.stem], layer)
        layer = None
    if suffix == ".gpkg":
        return read_geopackage(source, content, layer)
    if suffix == ".shp":
        return read_shapefile(source, content)
    plain = {f"layer{each}": data for each, data in content.items()}
    return read_with_gdal(source, DRIVERS[suffix], f"layer{suffix}", plain, layer)


def _read_geodatabase(source: str, folder: PurePosixPath, files: Files, layer: str | None) -> Layer:
    from fe_refuge.refuge.maps.otherfiles import read_with_gdal

    tables, room = {}, MAX_BINARY_BYTES
    for name, fetch in files.items():
        path = PurePosixPath(name)
        if path.parent == folder and _TABLE.fullmatch(path.name.lower()):
            tables[f"layer.gdb/{path.name.lower()}"] = data = fetch(room)
            room -= len(data)
    if not tables:
        raise InputError(
            f"{source}: there is no such geodatabase, which is a folder of .gdbtable files. "
            "Check the name, and copy the whole folder."
        )
    return read_with_gdal(source, DRIVERS[".gdb"], "layer.gdb", tables, layer)


def _read_archive(source: str, files: Files, layer: str | None) -> Layer:
    choice = choose_members(source, files, layer)
    shares = [_read(f"{source}/{name}", name, choice.files, choice.layer) for name in choice.names]
    _check_one_system(source, choice.names, shares)
    return replace(
        shares[0],
        features=[
            replace(feature, place=f"{name}, {feature.place}") if len(shares) > 1 else feature
            for name, share in zip(choice.names, shares, strict=True)
            for feature in share.features
        ],
        warnings=(*choice.warnings, *(each for share in shares for each in share.warnings)),
    )


def _check_one_system(source: str, names: Sequence[str], shares: Sequence[Layer]) -> None:
    first = shares[0].crs
    for name, crs in zip(names, (share.crs for share in shares), strict=True):
        if crs != first and not (crs and first and equivalent(crs, first)):
            raise InputError(
                f"{source}: {names[0]} and {name} differ in their coordinate systems. Name one of "
                "them in `refuge.layer`, or merge them in a GIS."
            )
