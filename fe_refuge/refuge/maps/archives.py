"""The files in zip, tar and gzip archives, which are expanded in memory and within limits."""

import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from pathlib import PurePosixPath
from typing import Any

from fe_refuge.refuge.maps.formats import suffix_of
from fe_refuge.support.errors import InputError

_FAULTS = (zipfile.BadZipFile, tarfile.TarError, zlib.error, lzma.LZMAError, EOFError, OSError)

type Files = Mapping[str, Callable[[int], bytes]]
"""For each name, what gives the file's content, refusing one of more bytes than a limit."""


def unpack(source: str, data: bytes) -> Files:
    """The files that are not empty, without the shadows that macOS adds."""
    suffix, stem = suffix_of(source), PurePosixPath(source).stem
    members: list[tuple[str, int, Callable[[], Any]]]
    with _unpacking(source):
        if suffix in (".gz", ".tgz"):
            name = stem + ".tar" * (suffix == ".tgz")
            members = [(name, len(data), lambda: gzip.GzipFile(fileobj=io.BytesIO(data)))]
        elif suffix == ".tar":
            tar = tarfile.TarFile(fileobj=io.BytesIO(data))
            members = [(m.name, m.size, partial(tar.extractfile, m)) for m in tar if m.isfile()]
        else:
            zipped = zipfile.ZipFile(io.BytesIO(data))
            members = [(m.filename, m.file_size, partial(zipped.open, m)) for m in zipped.filelist]
    return {
        name: partial(_expanded, source, name, size, opener)
        for name, size, opener in members
        if size and not PurePosixPath(name).name.startswith("._")
    }


def _expanded(source: str, name: str, size: int, opener: Callable[[], Any], limit: int) -> bytes:
    """A gzip file does not tell its `size` truly, so the content is measured too."""
    if size <= limit:
        with _unpacking(source), opener() as member:
            if len(data := member.read(limit + 1)) <= limit:
                return data
    amount = f"{size / 2**20:,.0f}" if size > limit else f"over {limit / 2**20:,.0f}"
    raise InputError(
        f"{source}: {name} expands to {amount} MiB, and the limit is {limit / 2**20:,.0f} MiB. "
        "Check that it is the right file, or make it smaller."
    )


@contextmanager
def _unpacking(source: str) -> Iterator[None]:
    try:
        yield
    except (*_FAULTS, RuntimeError, ValueError) as error:
        kind = {".tar": "tar", ".gz": "gzip", ".tgz": "gzip"}.get(suffix_of(source), "zip")
        raise InputError(
            f"{source} is cut off, damaged or locked, or is no {kind} archive ({error}). "
            "Copy it again, or unpack it and give the outline itself."
        ) from None
