"""The keyword lines of an Abaqus file, each with the data lines below it."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from fe_refuge.refuge.meshfiles import shapes
from fe_refuge.refuge.meshfiles.contents import damaged, unsupported, whole
from fe_refuge.refuge.meshfiles.scanner import included_text, parse_numbers
from fe_refuge.support.arrays import Floats, Ints

_KEYWORD = re.compile(r"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[^\n*]*=))*[^\n]*)")
_COMMENT = re.compile(r"\n[ \t]*\*\*[^\n]*")
_INPUT = re.compile(r"(?i)\n[ \t]*\*(include|node|element)[ \t]*,(?=[^\n]*\binput *=)[^\n]*")
_OPTION = re.compile(r',\s*([^,=]+)(?:=\s*("[^"]*"|[^,]*))?')
_FORTRAN = str.maketrans("dD,", "ee ")
_NO_EXTENT = re.compile(r"MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|GAP")
_LINES = re.compile(r"(?:T[23]D|DC1D|R2D|RB[23]D|F[23]D|RAX)([23])|(?:B|PIPE)[23]([123])")
_SURFACES = re.compile(
    r"(?:CPS|CPEG?|CG?AX|DCC?2D|DCAX|AC2D|ACAX|M3D|R3D|SFM3D|COH2D|D?S|STRI)([34689])"
)
_SOLIDS = re.compile(r"(?:(?:C|DCC?|AC|COH|EMC)3D|SC)(4|5|6|8|10|15|20)(?!\d)(?!V)")


@dataclass(frozen=True)
class Card:
    keyword: str
    """In lower case, without spaces."""
    options: Mapping[str, str]
    body: str
    place: str

    def option(self, name: str) -> str:
        if not self.options.get(name):
            raise damaged(f"{self.place} lacks the option '{name}'")
        return self.options[name]

    def numbers(self) -> Floats:
        return parse_numbers(self.body.translate(_FORTRAN), self.place)

    def rows(self, width: int) -> Ints:
        """Whole numbers in rows of one width, which may go on over several lines."""
        values = whole(self.numbers(), self.place)
        if len(values) % width:
            raise damaged(f"the rows below {self.place} do not all have {width} numbers")
        return values.reshape(-1, width)

    def lines(self) -> list[list[str]]:
        """The entries of each data line."""
        return [
            [entry.strip().strip('"') for entry in line.rstrip(", \t").split(",")]
            for line in self.body.split("\n")
            if line.strip(", \t")
        ]


def cards(text: str, path: Path, files: list[Path]) -> Iterator[Card]:
    """The cards in order, with included files in their places."""
    parts = _KEYWORD.split(_expanded(text, path, files, 0))
    line = parts[0].count("\n")
    for head, body in zip(parts[1::2], parts[2::2], strict=True):
        name = head.split(",")[0].strip()
        options = _options(head)
        place = f"*{name[:40]} at line {line + 1}"
        line += 1 + head.count("\n") + body.count("\n")
        keyword = name.lower().replace(" ", "")
        yield Card(keyword, options, body, place)


def _options(head: str) -> dict[str, str]:
    return {key.strip().lower(): value.strip().strip('"') for key, value in _OPTION.findall(head)}


def _expanded(text: str, path: Path, files: list[Path], depth: int) -> str:
    """The text with blank lines for comments. `files` grows by each file that is included."""

    def include(line: re.Match[str]) -> str:
        target = path.parent / _options(line[0])["input"].replace("\\", "/")
        kept = "" if line[1].lower() == "include" else line[0]
        included = included_text(target, files, depth)
        return kept + _expanded(included, path, files, depth + 1).rstrip("\n")

    return _INPUT.sub(include, _COMMENT.sub("\n", "\n" + text))


def element_shape(name: str) -> shapes.Shape | None:
    """The shape of an element type; None for masses, springs and the like."""
    if _NO_EXTENT.match(name):
        return None
    if found := _LINES.match(name):
        return shapes.LINE3 if found[1] == "3" or found[2] == "2" else shapes.LINE
    for dimension, pattern in ((2, _SURFACES), (3, _SOLIDS)):
        if found := pattern.match(name):
            return shapes.BY_SIZE[dimension, int(found[1])]
    raise unsupported(f"elements of the type {name}")
