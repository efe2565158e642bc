"""What all plots share. They are small, so that their lettering can be read on a phone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fe_refuge.support.arrays import Floats

BLUE, ORANGE, GREY, LAND = "#1f5fa8", "#c8501e", "#8a9099", "#bcd9b0"
WIDTH, HEIGHT = 4.5, 3.5
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
"""Options for text that may hold a user's names."""


@dataclass(frozen=True)
class Motion:
    """`show` sets a figure to one of `times`, and returns the artists that must be redrawn."""

    times: Floats
    show: Callable[[int], Sequence[Artist]]


@dataclass(frozen=True)
class Plot:
    """A figure and its caption. With no figure, the caption says why there is none."""

    name: str
    caption: str
    figure: Figure | None = None
    motion: Motion | None = None


def blank(height: float) -> Figure:
    return Figure(figsize=(WIDTH, height), layout="compressed")


def labelled(axes: Axes, across: str, up: str) -> Axes:
    axes.set_xlabel(across, **LITERAL)
    axes.set_ylabel(up, **LITERAL)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def chart(across: str, up: str, height: float = HEIGHT) -> tuple[Figure, Axes]:
    figure = blank(height)
    return figure, labelled(figure.add_subplot(), across, up)


def short(name: str, most: int = 24) -> str:
    """A name on one line, cut so that it leaves room for the plot."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return name if len(name) <= most else name[: most - 1] + "…"
