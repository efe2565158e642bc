"""Finds a layer's files, on disk or in a zip archive, and hands them to the format's reader."""

import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from fe_refuge.refuge.maps.features import MAX_BINARY_BYTES, MAX_TEXT_BYTES, Layer, choose_layer
from fe_refuge.refuge.maps.formats import ARCHIVE_SUFFIXES, LAYER_SUFFIXES, is_outline
from fe_refuge.refuge.maps.geojson import read_geojson
from fe_refuge.refuge.maps.kml import read_kml
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import read_bytes

_COMPANIONS = {".shp": (".shx", ".dbf", ".prj", ".cpg"), ".gpkg": (".gpkg-wal",)}
_ZIP_FAULTS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)

type Fetch = Callable[[str, int], bytes]
"""Gives the content of the file of a name, refusing one of more bytes than a limit."""


def read_layer(path: Path, layer: str | None) -> Layer:
    if not is_outline(path):
        raise InputError(
            f"{path} does not have the extension of an outline. "
            f"Give one of {', '.join(LAYER_SUFFIXES + ARCHIVE_SUFFIXES)}."
        )
    if path.suffix.lower() in ARCHIVE_SUFFIXES:
        return _read_archive(path, layer)

    def fetch(name: str, limit: int) -> bytes:
        return read_bytes(path.with_name(name), limit)

    return _read(str(path), path.name, neighbours(path), fetch, layer)


def neighbours(path: Path) -> list[str]:
    """The names of the files that are not empty and differ from `path` in extension alone."""
    stem = path.stem.lower() + "."
    try:
        named = (each for each in path.parent.iterdir() if each.name.lower().startswith(stem))
        return sorted(each.name for each in named if each.is_file() and each.stat().st_size)
    except OSError:
        return []


def companion(name: str, suffix: str, names: Collection[str]) -> str | None:
    """The file among `names` that is `name` with another extension, in any letter case."""
    stem = name.rpartition(".")[0]
    found = [each for each in names if each.lower() == (stem + suffix).lower()]
    return min(found, key=lambda each: not each.startswith(stem), default=None)


def _read(source: str, name: str, names: Collection[str], fetch: Fetch, layer: str | None) -> Layer:
    suffix = _suffix(name)
    if suffix not in _COMPANIONS:
        reader = read_kml if suffix == ".kml" else read_geojson
        return reader(source, fetch(name, MAX_TEXT_BYTES), layer)
    # Loading GDAL takes longer than reading most outlines.
    from fe_refuge.refuge.maps.gisfiles import read_geopackage, read_shapefile

    found = {suffix: name} | {each: companion(name, each, names) for each in _COMPANIONS[suffix]}
    files = {each: fetch(file, MAX_BINARY_BYTES) for each, file in found.items() if file}
    if suffix == ".gpkg":
        return read_geopackage(source, files, layer)
    choose_layer(source, [PurePosixPath(name).stem], layer)
    return read_shapefile(source, files)


def _read_archive(path: Path, layer: str | None) -> Layer:
    content = io.BytesIO(read_bytes(path, MAX_BINARY_BYTES))
    with _unzipping(path):
        archive = zipfile.ZipFile(content)

    def fetch(name: str, limit: int) -> bytes:
        size = archive.getinfo(name).file_size
        if size > limit:
            raise InputError(
                f"{path}: {name} expands to {size / 2**20:,.0f} MiB, and the limit is "
                f"{limit / 2**20:,.0f} MiB. Check that it is the right file, or make it smaller."
            )
        with _unzipping(path), archive.open(name) as member:
            return member.read(size + 1)

    names = [each.filename for each in archive.infolist() if each.file_size]
    members = _outlines(path, names)
    if len(members) == 1:
        (name,) = members.values()
    else:
        name, layer = members[choose_layer(str(path), members, layer)], None
    return _read(f"{path}/{name}", name, names, fetch, layer)


def _outlines(path: Path, names: Iterable[str]) -> dict[str, str]:
    """The outlines in an archive by their layers' names, without the shadows that macOS adds."""
    files = [
        name
        for name in names
        if _suffix(name) in LAYER_SUFFIXES and not PurePosixPath(name).name.startswith("._")
    ]
    # Beside another format, a .json file is metadata.
    files = [name for name in files if _suffix(name) != ".json"] or files
    if not files:
        raise InputError(
            f"{path} holds no outline. Zip a file that ends in {', '.join(LAYER_SUFFIXES)}, "
            "with its companions."
        )
    by_stem = {PurePosixPath(name).stem: name for name in files}
    return by_stem if len(by_stem) == len(files) else {name: name for name in files}


@contextmanager
def _unzipping(path: Path) -> Iterator[None]:
    try:
        yield
    except (*_ZIP_FAULTS, ValueError) as error:
        raise InputError(
            f"{path} is cut off, damaged or locked, or is no zip archive ({error}). "
            "Copy it again, or unpack it and give the outline itself."
        ) from None


def _suffix(name: str) -> str:
    return PurePosixPath(name).suffix.lower()
