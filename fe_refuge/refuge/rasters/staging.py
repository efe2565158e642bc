"""Shows GDAL a raster in a private folder, beside only those files that lead nowhere else."""

import gzip
import re
import shutil
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from xml.etree.ElementTree import Element, ParseError, fromstring

from fe_refuge.refuge.rasters.formats import DATA_OF_HEADER, is_companion, is_raster
from fe_refuge.refuge.rasters.textgrids import copy_grid, is_text_grid
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import check_file, files_in, read_text

_MAX_XML_BYTES = 2**28
_MAX_BYTES, _MAX_UNPACKED_BYTES = 2**40, 2**33
_TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def stage(path: Path, folder: Path) -> Path:
    """The name under which GDAL finds the raster in the empty `folder`."""
    if path.suffix.lower() == ".adf" or _beside(path / "hdr.adf"):
        return _stage_coverage(path if path.is_dir() else path.parent, folder)
    check_file(path, _MAX_BYTES)
    suffix = path.suffix.lower()
    if suffix in (".zip", ".gz"):
        (unpacked := folder / "unpacked").mkdir()
        return stage(_unpack(path, unpacked), folder)
    if suffix in DATA_OF_HEADER:
        other = path.with_suffix(DATA_OF_HEADER[suffix])
        return stage(_beside(other) or other, folder)
    start = first_bytes(path)
    if start.startswith(_TIFF_MARKS) or not re.fullmatch(r"\.[a-z0-9]+", suffix):
        suffix = ".tif"
    # The name of an SRTM tile is its place on the Earth.
    staged = folder / ((path.stem if suffix == ".hgt" else "raster") + suffix)
    if is_text_grid(start):
        copy_grid(path, staged)
    else:
        staged.symlink_to(path.absolute())
    _stage_companions(path, staged)
    return staged


def first_bytes(path: Path) -> bytes:
    """Enough of a file to tell its format."""
    try:
        with open(path, "rb") as file:
            return file.read(1024)
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check its permissions."
        ) from None


def _stage_companions(path: Path, staged: Path) -> None:
    # A world file of the exact stem comes last, so that it wins over one in another letter case.
    for each in sorted(files_in(path.parent), key=lambda each: each.name.startswith(path.stem)):
        name = each.name.lower()
        for own, plain in ((path.stem, staged.stem), (path.name, staged.name)):
            ending = name[len(own) :] if name.startswith(own.lower()) else ""
            if each.name != path.name and is_companion(ending, own == path.name):
                _stage_companion(each, staged.with_name(plain + ending))


def _stage_companion(path: Path, staged: Path) -> None:
    staged.unlink(missing_ok=True)
    # GDAL passes over damaged metadata in silence, and with it the scale or the no-data value.
    if staged.suffix == ".xml":
        read_xml(path, path)
    if staged.suffix == ".prj":  # GDAL passes over one that has a byte-order mark
        staged.write_text(read_text(path, _MAX_XML_BYTES), encoding="utf-8")
    else:
        staged.symlink_to(path.absolute())


def read_xml(path: Path, name: Path) -> Element:
    """The tree of the file at `path`, which messages call `name`."""
    try:
        return fromstring(read_text(path, _MAX_XML_BYTES))
    except ParseError as error:
        raise InputError(f"{name} is damaged or cut off ({error}). Copy it again.") from None


def _stage_coverage(coverage: Path, folder: Path) -> Path:
    """An ArcInfo binary grid is a folder of .adf files."""
    check_file(_beside(coverage / "hdr.adf") or coverage / "hdr.adf", _MAX_BYTES)
    (staged := folder / "raster").mkdir()
    for name, each in {each.name.lower(): each for each in files_in(coverage)}.items():
        if name.endswith(".adf"):
            (staged / name).symlink_to(each.absolute())
    return staged / "hdr.adf"


def _beside(path: Path) -> Path | None:
    """The file of this name, in any letter case."""
    return next(
        (each for each in files_in(path.parent) if each.name.lower() == path.name.lower()), None
    )


def _unpack(path: Path, folder: Path) -> Path:
    try:
        return _unzip(path, folder) if path.suffix.lower() == ".zip" else _gunzip(path, folder)
    except (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(
            f"{path} is cut off, damaged or locked ({error}). Copy it again, or unpack it and "
            "give the raster itself."
        ) from None


def _gunzip(path: Path, folder: Path) -> Path:
    with gzip.open(path) as packed, open(folder / path.stem, "wb") as plain:
        while block := packed.read(2**24):
            plain.write(block)
            _check_unpacked(path, plain.tell())
    _stage_companions(path.with_name(path.stem), folder / path.stem)
    return folder / path.stem


def _unzip(path: Path, folder: Path) -> Path:
    with zipfile.ZipFile(path) as archive:
        members = {
            PurePosixPath(each.filename): each for each in archive.infolist() if each.file_size
        }
        rasters = [name for name in members if _stands_for_a_raster(name)]
        if len(rasters) != 1:
            held = ", ".join(map(str, rasters[:8])) or "no raster"
            raise InputError(f"{path} holds {held}. Unpack it, and give the raster that you need.")
        wanted = {name: each for name, each in members.items() if name.parent == rasters[0].parent}
        _check_unpacked(path, sum(each.file_size for each in wanted.values()))
        for name, member in wanted.items():
            with archive.open(member) as packed, open(folder / name.name, "wb") as plain:
                shutil.copyfileobj(packed, plain)
    return folder / rasters[0].name


def _stands_for_a_raster(name: PurePosixPath) -> bool:
    """One file of each raster does, but not the shadows that macOS adds."""
    suffix = name.suffix.lower()
    if name.name.startswith("._") or suffix in (*DATA_OF_HEADER, ".gz", ".vrt"):
        return False
    return name.name.lower() == "hdr.adf" if suffix == ".adf" else is_raster(name.name)


def _check_unpacked(path: Path, size: int) -> None:
    if size > _MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path} expands to more than {_MAX_UNPACKED_BYTES / 2**30:.0f} GiB, which is the "
            "limit. Unpack it, and give the raster itself."
        )
