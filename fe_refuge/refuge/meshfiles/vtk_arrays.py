"""The data arrays of VTK's XML files: text, base64 or raw, inline or appended, compressed."""

import binascii
import lzma
import re
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fe_refuge.refuge.meshfiles import limits
from fe_refuge.refuge.meshfiles.contents import damaged, whole
from fe_refuge.refuge.meshfiles.markup import parse_xml
from fe_refuge.refuge.meshfiles.scanner import parse_numbers
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import decode

type _Source = Callable[[int], bytes]
"""Gives the first so many bytes of an array as it is stored, or all if there are fewer."""

_RAW = re.compile(rb"""<AppendedData[^>]*["']raw["'][^>]*>\s*_""")
_NUMERIC = re.compile(r"U?Int(8|16|32|64)|Float(32|64)")
_UNPACKERS: dict[str, Callable[[], Any]] = {
    "vtkZLibDataCompressor": zlib.decompressobj,
    "vtkLZMADataCompressor": lzma.LZMADecompressor,
}


def is_numeric(array: Element) -> bool:
    return _NUMERIC.fullmatch(array.get("type", "")) is not None


@dataclass(frozen=True)
class Document:
    root: Element
    appended: bytes | str
    """Raw bytes, or base64 text."""

    def values(self, array: Element, count: int | None = None) -> NDArray:
        """(rows, components), as int64 or float64. There must be `count` rows, if it is given."""
        place = f"the array '{array.get('Name', 'Points')}'"
        if not is_numeric(array):
            raise damaged(f"{place} has the type '{array.get('type')}'")
        kind = self._kind(array.attrib["type"])
        if array.get("format", "ascii") == "ascii":
            values = parse_numbers(_text(array), place)
        else:
            try:
                values = np.frombuffer(self._unpack(self._source(array)), kind)
            except (ValueError, zlib.error, lzma.LZMAError) as error:
                if isinstance(error, InputError):
                    raise
                raise damaged(f"{place} cannot be unpacked ({error})") from None
        width = int(array.get("NumberOfComponents") or 1)
        if count is not None and len(values) != count * width:
            raise damaged(f"{place} has {len(values)} numbers in place of {count * width}")
        return (values.astype(float) if kind.kind == "f" else whole(values, place)).reshape(
            -1, width
        )

    def _kind(self, name: str) -> np.dtype:
        big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if big else "<")

    def _source(self, array: Element) -> _Source:
        if array.get("format") == "appended":
            store, start = self.appended, int(array.attrib["offset"])
        else:
            store, start = "".join(_text(array).split()), 0
        if isinstance(store, bytes):
            return lambda size: store[start : start + size]
        # Eight more characters allow for the padding after a header that is encoded by itself.
        return lambda size: _from_base64(store[start : start + 4 * (size // 3) + 12], size)

    def _unpack(self, source: _Source) -> bytes:
        word = self._kind("UInt64" if self.root.get("header_type") == "UInt64" else "UInt32")

        def read(skip: int, size: int) -> bytes:
            limits.check_size(size, limits.FILE_BYTES, "bytes in an array")
            data = source(skip + size)[skip:]
            if len(data) != size:
                raise ValueError("it is shorter than its header says")
            return data

        first = int(np.frombuffer(read(0, word.itemsize), word)[0])
        if not (compressor := self.root.get("compressor")):
            return read(word.itemsize, first)
        if compressor not in _UNPACKERS:
            raise InputError(f"{compressor} is not supported. Save it with ZLib or no compression.")
        header = read(word.itemsize, (first + 2) * word.itemsize)
        full, _, *sizes = np.frombuffer(header, word).tolist()
        limits.check_size(first * full, limits.FILE_BYTES, "bytes in an array")
        packed, parts, start = read(word.itemsize + len(header), sum(sizes)), [], 0
        for size in sizes:
            unpacker = _UNPACKERS[compressor]()
            parts.append(unpacker.decompress(packed[start : start + size], full + 1))
            if not unpacker.eof:
                raise ValueError("a compressed block has the wrong size")
            start += size
        return b"".join(parts)


def open_document(data: bytes, path: Path) -> Document:
    if raw := _RAW.search(data):
        if b"</AppendedData>" not in data[-200:]:
            raise damaged("it ends inside <AppendedData>")
        return Document(
            parse_xml(decode(data[: raw.start()], path) + "</VTKFile>"), data[raw.end() :]
        )
    root = parse_xml(decode(data, path))
    return Document(root, root.findtext("AppendedData", "").strip().removeprefix("_"))


def _text(array: Element) -> str:
    """VTK may put <InformationKey> elements before or after the values."""
    return " ".join([array.text or "", *(inner.tail or "" for inner in array)])


def _from_base64(text: str, size: int) -> bytes:
    """The first `size` bytes of consecutive base64 streams."""
    data = b""
    for stream in re.finditer(r"[^=]+=*", text):
        if len(data) < size:
            data += binascii.a2b_base64(stream[0], strict_mode=True)
    return data[:size]
