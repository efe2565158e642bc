"""Users' files, read as people save them."""

import codecs
from pathlib import Path

from fe_refuge.support.errors import InputError

# UTF-32 comes before UTF-16, whose little-endian mark is a prefix of its own.
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: Path, limit: int) -> None:
    """Refuse anything but an ordinary file of 1 to `limit` bytes."""
    try:
        if not path.exists():
            raise InputError(f"{path}: there is no such file. Check the name and the folder.")
        if not path.is_file():
            raise InputError(f"{path} is not an ordinary file. Give the path of a file.")
        size = path.stat().st_size
    except OSError as error:
        raise _unreadable(path, error) from error
    if size == 0:
        raise InputError(f"{path} is empty. Save or copy it again.")
    if size > limit:
        raise InputError(
            f"{path} has {size / 2**20:,.1f} MiB, and the limit for a file of this kind is "
            f"{limit / 2**20:,.0f} MiB. Check that it is the right file, or make it smaller."
        )


def read_bytes(path: Path, limit: int) -> bytes:
    """The content of a file of at most `limit` bytes."""
    check_file(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise _unreadable(path, error) from error


def read_text(path: Path, limit: int) -> str:
    """The text of a file of at most `limit` bytes: see `decode`."""
    return decode(read_bytes(path, limit), path)


def decode(data: bytes, path: Path) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending in a newline alone."""
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise InputError(f"{path} is not text, or is cut off inside a character. Save it as UTF-8.")


def _encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    # With no mark, UTF-16 shows in the zero byte of its first Latin letter.
    if data[1:2] == b"\0":
        return ("utf-16-le",)
    if data[:1] == b"\0":
        return ("utf-16-be",)
    return ("utf-8", "cp1252")


def _unreadable(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be read: {error.strerror}. Check its name and permissions.")


def files_in(folder: Path, prefix: str = "") -> list[Path]:
    """The files that are not empty and whose names begin with `prefix`, in any letter case."""
    try:
        named = (each for each in folder.iterdir() if each.name.lower().startswith(prefix.lower()))
        return sorted(each for each in named if each.is_file() and each.stat().st_size)
    except OSError:
        return []
