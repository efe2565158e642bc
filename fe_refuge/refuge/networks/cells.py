"""The rows of cells in a text file, as people, spreadsheets and programs save it."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Self

from fe_refuge.support.errors import InputError
from fe_refuge.support.text import decode, read_bytes

SEPARATORS = (",", ";", "\t", "|", " ")
TITLE_ROWS = 50

_MAX_BYTES = 2**27
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_INVISIBLE = re.compile("[\ufeff\u200b-\u200f\u2060]")

type Row = tuple[int, list[str]]
"""The line on which a row begins, and its trimmed cells."""


@dataclass(frozen=True)
class TextTable:
    path: Path
    text: str

    @classmethod
    def read(cls, path: Path) -> Self:
        data = read_bytes(path, _MAX_BYTES)
        if data.startswith(_WORKBOOKS):
            raise InputError(
                f"{path} is a workbook or an archive, not text. Save the sheet as CSV."
            )
        return cls(path, _INVISIBLE.sub("", decode(data, path)))

    @cached_property
    def _lines(self) -> list[str]:
        return self.text.split("\n")

    def line(self, number: int) -> str:
        return self._lines[number - 1]

    def fault(self, line: int, text: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {text}")

    def first_rows(self) -> Iterator[tuple[str, Row]]:
        """Each line that may begin the table, split at each separator in turn."""
        lines = (each for each in enumerate(io.StringIO(self.text), 1) if re.search(r"\w", each[1]))
        for line, content in islice(lines, TITLE_ROWS):
            for separator in SEPARATORS:
                start = [content[:100_000]]
                raw = next(csv.reader(start, delimiter=separator, skipinitialspace=True))
                yield separator, (line, _trimmed(raw))

    def rows(self, separator: str, line: int) -> Iterator[Row]:
        """The rows from `line` on that are not empty, a remark behind '#' or Markdown's fence."""
        # Strictness catches an open quote that would swallow rows, but also blanks after a
        # closed one.
        blanks = re.compile(f'" +(?=[{separator}\\n]|$)' if separator != " " else '" +$')
        skipped = line - 1
        lines = (blanks.sub('"', each) for each in islice(io.StringIO(self.text), skipped, None))
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            for raw in reader:
                cells = _trimmed(raw)
                if any(cells) and not (cells[0].startswith(("#", "```")) and _is_remark(cells)):
                    yield line, cells
                line = skipped + reader.line_num + 1
        except csv.Error as error:
            remedy = "quotation marks must enclose a whole cell. Mend them."
            raise self.fault(line, remedy) from error

    def peek(self, separator: str, line: int, count: int) -> list[Row]:
        """Up to `count` rows from `line` on, or none if they do not split at `separator`."""
        try:
            return list(islice(self.rows(separator, line), count))
        except InputError:
            return []


def filled(cells: list[str]) -> list[str]:
    """The cells up to the last that is not empty."""
    return cells[: max((place + 1 for place, cell in enumerate(cells) if cell), default=0)]


def _trimmed(raw: list[str]) -> list[str]:
    return [" ".join(cell.split()) for cell in raw]


def _is_remark(cells: list[str]) -> bool:
    """A patch may be called '#3', and then its row has further cells."""
    return cells[0] == "#" or cells[0].startswith("# ") or not any(cells[1:])
