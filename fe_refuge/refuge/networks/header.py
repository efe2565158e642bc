"""The header of a table: where it is, and which column is which."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

from fe_refuge.refuge.networks.cells import Row, TextTable, filled
from fe_refuge.refuge.networks.spelling import NUMBER, are_row_numbers, holds_words, is_value
from fe_refuge.support.errors import InputError, suggestion

_ALL_QUOTED = re.compile(r'\s*("[^"]*"\s*)+')


@dataclass(frozen=True)
class Wanted:
    """The columns to look for."""

    required: Sequence[str]
    optional: Sequence[str] = ()
    renamed: Mapping[str, str | int] = field(default_factory=dict)
    """The file's own title for a column, or its number in a file with no header."""

    @property
    def known(self) -> list[str]:
        return list(dict.fromkeys([*self.required, *self.optional]))

    def title(self, name: str) -> str:
        return " ".join(str(self.renamed.get(name, name)).split())

    def found_among(self, cells: Sequence[str], names: Sequence[str]) -> list[str]:
        folded = {cell.casefold() for cell in cells}
        return [name for name in names if self.title(name).casefold() in folded]


def find_header(table: TextTable, wanted: Wanted) -> tuple[str, Row] | None:
    """The separator, and the first row to name all the required columns."""
    doubtful = None
    for separator, (line, cells) in table.first_rows():
        bare = _without_hash(cells)
        if len(wanted.found_among(bare, wanted.required)) < len(wanted.required):
            continue
        # A title is words between spaces too, and may well have 'name' among them.
        if bare == cells and (
            separator != " "
            or wanted.found_among(cells[:1], wanted.required)
            or _ALL_QUOTED.fullmatch(table.line(line))
        ):
            return separator, (line, cells)
        below = [len(filled(row)) for _, row in table.peek(separator, line + 1, 1)]
        if below and below[0] - len(filled(bare)) in (0, 1):
            doubtful = separator, (line, bare)
    return doubtful


def _without_hash(cells: list[str]) -> list[str]:
    """NumPy writes its header as a remark."""
    if cells[:1] == ["#"] and len(cells) > 1:
        return cells[1:]
    return [cells[0].removeprefix("# "), *cells[1:]]


def no_header(table: TextTable, wanted: Wanted, otherwise: str) -> InputError:
    """Why `find_header` found none. `otherwise` tells how to do without one."""
    found, (line, cells) = max(
        (
            (wanted.found_among(cells, wanted.required), (line, cells))
            for separator, (line, cells) in table.first_rows()
            if separator != " " or wanted.found_among(cells[:1], wanted.required)
        ),
        key=lambda each: len(each[0]),
        default=([], (0, [])),
    )
    if not found:
        line, cells = _other_titles(table) or (0, [])
    missing = next(name for name in wanted.required if name not in found)
    titles = ", ".join(map(wanted.title, wanted.required))
    needed = (
        f"The header must name the column{'s' * (len(wanted.required) > 1)} {titles}. "
        f"{how_to_rename(missing)}"
    )
    if not cells:
        return InputError(f"{table.path}: found no header. {needed} {otherwise}")
    return table.fault(
        line, f"there is no column '{wanted.title(missing)}' among {', '.join(cells)}. {needed}"
    )


def _other_titles(table: TextTable) -> Row | None:
    """A row of words above one as long with numbers is a header, whatever its titles."""
    for separator, (line, cells) in table.first_rows():
        if len(filled(cells)) < 2 or any(is_value(cell) for cell in cells if cell):
            continue
        for _, below in table.peek(separator, line + 1, 1):
            if len(below) == len(cells) and any(map(NUMBER.fullmatch, below)):
                return line, [cell for cell in cells if cell]
    return None


def how_to_rename(name: str, title: str = "...") -> str:
    return f'Give another title in [refuge], as columns = {{ {name} = "{title}" }}.'


def match_columns(
    table: TextTable, header: Row, rows: Sequence[Row], wanted: Wanted
) -> dict[str, int]:
    """The place of each known column that the header has."""
    line, titles = header
    places = {name: _renamed_place(table, header, wanted, name) for name in wanted.renamed}
    free = [name for name in wanted.known if name not in places]
    notes = []
    for place, title in enumerate(titles):
        if place in places.values() or _numbers_the_rows(titles, rows, place):
            continue
        alike = [name for name in free if name.casefold() == title.casefold()]
        names = [title] if title in alike else alike
        if len(names) > 1:
            raise table.fault(line, f"'{title}' may mean {' or '.join(names)}. Match its case.")
        if not names:
            notes.append(place)
        elif places.setdefault(names[0], place) != place:
            raise table.fault(line, f"the column '{names[0]}' comes twice. Remove one.")
    absent = [name for name in free if name not in places]
    for place in notes:
        near = _nearest(titles[place], absent)
        if near and not holds_words(column(rows, place)):
            raise table.fault(
                line,
                f"the column '{titles[place]}' is unknown. {suggestion(near, wanted.known)} "
                f"{how_to_rename(near, titles[place])} If it is only a note, give it a name "
                "unlike these.",
            )
    return places


def column(rows: Sequence[Row], place: int) -> list[str]:
    """Cells that were left off the end of a row are empty."""
    return [cells[place] if place < len(cells) else "" for _, cells in rows]


def _renamed_place(table: TextTable, header: Row, wanted: Wanted, name: str) -> int:
    (line, titles), title = header, wanted.title(name)
    places = [place for place, each in enumerate(titles) if each == title] or [
        place for place, each in enumerate(titles) if each.casefold() == title.casefold()
    ]
    if len(places) > 1:
        raise table.fault(line, f"the column '{title}' comes twice. Remove one.")
    if not places:
        raise table.fault(
            line,
            f"there is no column '{title}', which refuge.columns.{name} asks for. "
            f"{suggestion(title, filter(None, titles))}",
        )
    return places[0]


def _numbers_the_rows(titles: list[str], rows: Sequence[Row], place: int) -> bool:
    """R calls the row names 'X' when it reads its own file back, and that is no second 'x'."""
    return titles[place] == "X" and "x" in titles and are_row_numbers(column(rows, place))


def _nearest(title: str, known: list[str]) -> str | None:
    """The known name that `title` misspells, or to which it adds a unit, as in 'size (ha)'."""
    folded = {name.casefold(): name for name in known}
    # R turns 'size (ha)' into 'size..ha.'.
    word = re.split(r"\s*[(\[]|\.\.", title.casefold())[0].replace("o", "0")
    blurred = {name.replace("o", "0"): name for name in folded}  # RO for R0
    near = get_close_matches(word, blurred, n=1, cutoff=0.75)
    return folded[blurred[near[0]]] if near else None
