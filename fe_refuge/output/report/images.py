"""Figures as images that live inside a page. Their size does not depend on the mesh's."""

from base64 import b64encode
from collections.abc import Sequence
from io import BytesIO
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from fe_refuge.output.plots.base import Motion

_STILL_DPI, _FRAME_DPI = 200, 150
_MOST_FRAMES, _MOST_BYTES = 64, 3_000_000


def still(figure: Figure) -> str:
    """The figure as a data URL."""
    return _encoded(_drawn(figure, _STILL_DPI))


def film(reels: Sequence[tuple[Figure, Motion]]) -> tuple[list[float], list[list[str]]]:
    """The times of the frames, and each figure's data URLs. Busy pictures get fewer frames."""
    times = reels[0][1].times
    size = sum(len(_encoded(_drawn(figure, _FRAME_DPI))) for figure, _ in reels)
    count = min(len(times), _MOST_FRAMES, max(_MOST_BYTES // size, 2))
    chosen = np.linspace(0, len(times) - 1, count).round().astype(int).tolist()
    return times[chosen].tolist(), [_frames(*reel, chosen) for reel in reels]


def _frames(figure: Figure, motion: Motion, chosen: list[int]) -> list[str]:
    """Axes and lettering are drawn once, which takes far longer than all that moves."""
    for artist in motion.show(0):
        artist.set_animated(True)
    figure.set_layout_engine("none")
    canvas = _drawn(figure, _FRAME_DPI)
    background = canvas.copy_from_bbox(figure.bbox)
    frames = []
    for frame in chosen:
        canvas.restore_region(background)
        for artist in motion.show(frame):
            figure.draw_artist(artist)
        frames.append(_encoded(canvas))
    return frames


def _drawn(figure: Figure, dpi: int) -> Any:
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return canvas


def _encoded(canvas: FigureCanvasAgg) -> str:
    file = BytesIO()
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    image.save(file, "webp", quality=85, method=1)
    return "data:image/webp;base64," + b64encode(file.getvalue()).decode()
