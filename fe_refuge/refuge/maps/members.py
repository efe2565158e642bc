"""Chooses, among the files of an archive, those that hold the layer that is wanted."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from fe_refuge.refuge.maps.archives import Files, unpack
from fe_refuge.refuge.maps.features import MAX_BINARY_BYTES, choose_layer
from fe_refuge.refuge.maps.formats import ARCHIVE_SUFFIXES, LAYER_SUFFIXES, is_outline, suffix_of
from fe_refuge.support.errors import InputError

CATALOGUE = "a00000001.gdbtable"
"""The file that stands for the folder of a geodatabase."""
_MAX_DEPTH = 6
_USUAL = (".shp", ".gpkg", ".geojson", ".kml")
# These are as often metadata, so they count only if they seem to hold geometry.
_SIGNS = {".json": rb'"(coordinates|rings|arcs)"', ".csv": rb"(?i)POLYGON[ ZM]*\("}
_POINTS_AND_LINES = (1, 3, 8, 11, 13, 18, 21, 23, 28)  # types of Shapefile


@dataclass(frozen=True)
class Choice:
    files: Files
    names: Sequence[str]
    """Several, if inner archives each hold a share of the layer."""
    layer: str | None
    """What is still to be chosen inside those files."""
    warnings: tuple[str, ...]


def choose_members(source: str, files: Files, layer: str | None) -> Choice:
    found, others = _candidates(files, layer)
    if any(map(_is_archive, found)):
        if named := [name for name in found if layer in (name, _stem(name)) and _is_archive(name)]:
            files, layer = {name: files[name] for name in named}, None
        files = _flattened(source, files)
        found, others = _candidates(files, layer)
    if not found:
        raise InputError(
            f"{source} holds no outline. Zip a file that ends in {', '.join(LAYER_SUFFIXES)}, "
            "with its companions."
        )
    layers = _layers(found)
    if layer in found:
        names, layer = [layer], None
    elif len(layers) == 1:
        ((only, names),) = layers.items()
        layer = None if layer == only and (others or len(names) > 1) else layer
    else:
        names, layer = layers[choose_layer(source, layers, layer)], None
    return Choice(files, names, layer, _remarks(source, names, [] if layer else others))


def _candidates(files: Files, layer: str | None) -> tuple[list[str], list[str]]:
    """The likeliest kind of files that may hold polygons, and the others that may."""
    names = [name for name in files if is_outline(name) or name.lower().endswith(CATALOGUE)]
    likely = [name for name in names if _may_hold_polygons(name, files)]
    best = min(map(_rank, likely), default=0)
    found = [name for name in likely if _rank(name) == best]
    named = [name for name in names if layer in (name, _stem(name))]
    named = [name for name in named if name in likely or suffix_of(name) not in _SIGNS]
    if named and set(named).isdisjoint(found):
        return named, []
    # With none likely, reading the rest gives the message that says what they hold instead.
    found = found or [name for name in names if suffix_of(name) not in _SIGNS]
    found = found or [name for name in names if suffix_of(name) == ".json"]
    others = [name for name in likely if _rank(name) > best and suffix_of(name) not in _SIGNS]
    return found, [name for name in others if _stem(name) not in map(_stem, found)]


def _rank(name: str) -> int:
    suffix = suffix_of(name)
    return 0 if suffix in _USUAL else {".json": 1, ".csv": 3}.get(suffix, 2)


def _may_hold_polygons(name: str, files: Files) -> bool:
    suffix = suffix_of(name)
    try:
        if suffix == ".shp":
            kind = int.from_bytes(files[name](MAX_BINARY_BYTES)[32:36], "little")
            return kind not in _POINTS_AND_LINES
        if suffix in _SIGNS:
            return bool(
                re.search(_SIGNS[suffix], files[name](MAX_BINARY_BYTES).replace(b"\0", b""))
            )
    except InputError:  # it is raised again if the file is chosen
        pass
    return True


def _flattened(source: str, files: Files) -> Files:
    """With each inner archive as a folder."""
    flat, room = dict(files), MAX_BINARY_BYTES
    for _ in range(_MAX_DEPTH):
        for name in list(filter(_is_archive, flat)):
            data = flat.pop(name)(room)
            room -= len(data)
            inner = unpack(f"{source}/{name}", data)
            flat |= {f"{name}/{each}": fetch for each, fetch in inner.items()}
    if any(map(_is_archive, flat)):
        raise InputError(
            f"{source} has archives more than {_MAX_DEPTH} levels deep, which is the limit. "
            "Unpack it, and give the outline itself."
        )
    return flat


def _layers(names: Sequence[str]) -> dict[str, list[str]]:
    """By the name of their layer. Files of one name in different archives are shares of one."""
    layers = defaultdict(list)
    for name in names:
        layers[_stem(name)].append(name)
    shares = all(
        len(set(map(_holder, each))) == len(each) and len(set(map(suffix_of, each))) == 1
        for each in layers.values()
    )
    return dict(layers) if shares else {name: [name] for name in names}


def _remarks(source: str, names: Sequence[str], others: Sequence[str]) -> tuple[str, ...]:
    united = (
        f"{source}: the layer '{_stem(names[0])}' is in {len(names)} inner archives, and all were "
        f"read as one. For one alone, set `refuge.layer` to its path, such as '{names[0]}'."
    )
    unread = (
        f"{source}: {names[0]} was read, but not {', '.join(others[:5])}. "
        "For another, name it in `refuge.layer`."
    )
    return (united,) * (len(names) > 1) + (unread,) * bool(others)


def _is_archive(name: str) -> bool:
    return suffix_of(name) in ARCHIVE_SUFFIXES and is_outline(name)


def _holder(name: str) -> PurePosixPath | None:
    return next((each for each in PurePosixPath(name).parents if _is_archive(each.name)), None)


def _stem(name: str) -> str:
    path = PurePosixPath(name)
    return (path.parent if name.lower().endswith(CATALOGUE) else path).stem
