"""Words, lines and numbers of a file, in text or binary, with errors that name the place."""

import re
import warnings
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fe_refuge.refuge.meshfiles import limits
from fe_refuge.refuge.meshfiles.contents import damaged, whole
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import decode, read_text

_NUMBERS = re.compile(rb"(?:[\s\d.eE+-]++|(?i:nan|infinity|inf)\b)*+")
_LINE = re.compile(rb"\s*+([^\n]*)\n?")
_WORD = re.compile(rb"\s*+(\S*)")
_DECIMAL_COMMA = re.compile(r"(?:^|\s)([-+]?\d+,\d+(?:[eE][-+]?\d+)?)(?:\s|$)")


def as_utf8(data: bytes, path: Path) -> bytes:
    return decode(data, path).encode()


def included_text(path: Path, files: list[Path], depth: int) -> str:
    """The text of a file that is included below `depth` others. It is added to `files`."""
    limits.check_size(depth + 1, limits.NESTING, "levels of *Include")
    limits.check_size(len(files) + 1, limits.INCLUDES, "included files")
    text = read_text(path, limits.FILE_BYTES)
    files.append(path)
    size = sum(each.stat().st_size for each in files)
    limits.check_size(size, limits.FILE_BYTES, "bytes in its included files")
    return text


def last_line_warning(text: bytes) -> tuple[str, ...]:
    """For formats with no closing mark, where a cut inside the last number leaves a number."""
    if not text[-1:].isdigit() and not text.endswith(b"."):
        return ()
    return ("The file ends in a number with no line break after it: check that it is not cut off.",)


def refuse_decimal_comma(text: str, place: str) -> None:
    if found := _DECIMAL_COMMA.search(text):
        raise InputError(
            f"{place} has '{found[1]}', with a decimal comma. Save the file with decimal points."
        )


def parse_numbers(text: str | bytes, place: str) -> NDArray:
    """All the numbers of a text that holds nothing else."""
    if not text or text.isspace():
        return np.zeros(0)
    try:
        # Older versions of NumPy only warn, and return the numbers before the fault.
        with warnings.catch_warnings(action="error"):
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        text = text if isinstance(text, str) else text.decode("latin-1")
        refuse_decimal_comma(text, place)
        word = next((each[0] for each in re.finditer(r"\S+", text) if not _is_number(each[0])), "")
        raise damaged(f"{place} has '{word[:40]}' in place of a number") from None


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


class Scanner:
    """Reads forward. `byte_order` is "<" or ">" while numbers are binary, and else None."""

    def __init__(self, data: bytes, byte_order: str | None = None) -> None:
        self.data = data
        self.byte_order = byte_order
        self.position = 0
        self.section = "the header"
        self._pending = np.zeros(0)

    def line(self) -> str:
        """The rest of the next line that is not blank, or "" at the end."""
        return self._text(_LINE)

    def count_line(self) -> int:
        """A count on a line of its own, which is text even in a binary file."""
        if not (line := self.line()):
            raise self.too_short()
        if not line.isdecimal():
            raise damaged(f"{self.section} has {line[:40]!r} for a count, before {self.place()}")
        return int(line)

    def word(self) -> str:
        return self._text(_WORD)

    def next_is(self, word: bytes) -> bool:
        return self._match(_WORD)[1].upper() == word

    def skip_to(self, mark: bytes) -> None:
        """Pass over everything before `mark`."""
        self._pending = np.zeros(0)
        self.position = self.data.find(mark, self.position)
        if self.position < 0:
            raise damaged(f"it ends inside {self.section}")

    def skip_numbers(self) -> None:
        self._parse_run()
        self._pending = np.zeros(0)

    def integer(self, kind: str = "i4") -> int:
        return int(self.take(1, kind)[0])

    def take(self, count: int, kind: str) -> NDArray:
        """`count` numbers, which in binary have the NumPy type `kind`, as int64 or float64."""
        values = self._take(count, kind)
        return values.astype(float) if kind[0] == "f" else whole(values, self.section)

    def table(self, count: int, *columns: tuple[str, int]) -> list[NDArray]:
        """`count` records, as a (count, width) array for each (kind, width) of their columns."""
        if self.byte_order:
            layout = np.dtype([("", self.byte_order + kind, (width,)) for kind, width in columns])
            records = self._binary(count, layout)
            parts = [records[name] for name in layout.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns]).tolist()
            rows = self._take(count * ends[-1], "f8").reshape(count, ends[-1])
            parts = np.split(rows, ends[:-1], axis=1)
        return [
            part.astype(float) if kind[0] == "f" else whole(part, self.section)
            for part, (kind, _) in zip(parts, columns, strict=True)
        ]

    def integers_ahead(self) -> NDArray:
        """The 32-bit integers that may follow, without taking them."""
        if self.byte_order:
            count = (len(self.data) - self.position) // 4
            values = np.frombuffer(self.data, self.byte_order + "i4", count, self.position)
            return values.astype(np.int32)
        self._parse_run()
        return whole(self._pending, self.section)

    def too_short(self) -> InputError:
        """The error for numbers that stop before the declared count."""
        if self.byte_order or not (line := self._match(_LINE)[1]):
            return damaged(f"it ends inside {self.section}")
        found = line[:60].decode(errors="replace")
        refuse_decimal_comma(found, self.place())
        return damaged(f"{self.place()} has '{found}' where {self.section} needs more numbers")

    def place(self) -> str:
        if self.byte_order:
            return f"byte {self.position}"
        return f"line {self.data.count(b'\n', 0, max(self.position - 1, 0) + 1) + 1}"

    def _take(self, count: int, kind: str) -> NDArray:
        if self.byte_order:
            return self._binary(count, np.dtype(self.byte_order + kind))
        if count:
            self._parse_run()
        if not 0 <= count <= len(self._pending):
            raise self.too_short()
        values, self._pending = self._pending[:count], self._pending[count:]
        return values

    def _binary(self, count: int, layout: np.dtype) -> NDArray:
        if not 0 <= count * layout.itemsize <= len(self.data) - self.position:
            raise self.too_short()
        values = np.frombuffer(self.data, layout, count, self.position)
        self.position += values.nbytes
        return values

    def _parse_run(self) -> None:
        """Parse all numbers up to the next word at once, unless some are still waiting."""
        if len(self._pending):
            return
        end = self._match(_NUMBERS).end()
        while self.position < end < len(self.data) and not self.data[end - 1 : end].isspace():
            end -= 1
        self._pending = parse_numbers(self.data[self.position : end], self.section)
        self.position = end

    def _match(self, pattern: re.Pattern[bytes]) -> re.Match[bytes]:
        found = pattern.match(self.data, self.position)
        assert found, "these patterns match the empty text"
        return found

    def _text(self, pattern: re.Pattern[bytes]) -> str:
        if len(self._pending):
            raise damaged(f"{self.section} has more numbers before {self.place()} than it declares")
        found = self._match(pattern)
        self.position = found.end()
        try:
            return found[1].decode().strip()
        except UnicodeDecodeError:
            return found[1].decode("cp1252", errors="replace").strip()
