"""The README's picture, docs/images/dumbbell.png.

./run python benchmarks/pictures.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import fe_refuge

ROOT = Path(__file__).parent.parent
# The four straight triangles of a quadratic one.
QUARTERS = [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]]

if __name__ == "__main__":
    fields = fe_refuge.solve(fe_refuge.load_case(ROOT / "mpi_examples" / "dumbbell.toml")).fields
    series, triangles = fields.series, fields.cells[:, QUARTERS].reshape(-1, 3)
    totals = np.array([series.density(frame).sum() for frame in range(len(series.times))])
    figure = Figure(figsize=(9, 2.9), layout="constrained")
    for axes, share in zip(
        figure.subplots(2, 3).flat, (1, 0.8, 0.62, 0.47, 0.22, 0.06), strict=True
    ):
        frame = int(np.argmin(np.abs(totals / totals[0] - share)))
        shown = axes.tripcolor(
            *fields.points.T[:2],
            triangles,
            series.density(frame),
            shading="gouraud",
            vmin=0,
            vmax=1.5,
        )
        axes.set(aspect="equal", title=f"t = {series.times[frame]:.0f}")
        axes.set_axis_off()
    figure.colorbar(shown, ax=figure.axes, label="density", shrink=0.8)
    figure.savefig(ROOT / "docs" / "images" / "dumbbell.png", dpi=100)
