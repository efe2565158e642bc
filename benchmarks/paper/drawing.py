"""One look for all the pictures."""

from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

BLUE, RED, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#666666"
RATIO = "$L/L_c$"

mpl.rcParams.update(
    {
        "font.size": 9,
        "axes.titlesize": 9,
        "axes.titlelocation": "left",
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "legend.fontsize": 8,
        "lines.markersize": 4,
    }
)


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure((10, 7.8 * rows / columns), dpi=120, layout="constrained")
    return figure, figure.subplots(rows, columns)


def label(axes: Any, title: str, x: str, y: str) -> None:
    axes.set(title=title, xlabel=x, ylabel=y)
    if axes.get_legend_handles_labels()[0]:
        axes.legend()


def in_time(axes: Any, x: Any, profiles: Any) -> None:
    """The columns of `profiles`, from dark to light."""
    axes.set_prop_cycle(color=mpl.colormaps["viridis"](np.linspace(0, 0.85, profiles.shape[1])))
    axes.plot(x, profiles)


def save(figure: Figure, file: Path) -> None:
    """A palette makes the file a third of the size."""
    figure.savefig(file)
    with Image.open(file) as image:
        small = image.convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    small.save(file, optimize=True)
