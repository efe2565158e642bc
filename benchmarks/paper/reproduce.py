"""Redraw the figures of Meerson and Sasorov, and compare their numbers with the solver's.

    ./run python benchmarks/paper/reproduce.py

The exit status is 1 if a number differs by more than its row allows.
"""

import argparse
import sys
import time
from pathlib import Path

import beyond
import path_figures
import steady_figures
import table
from drawing import save

_IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"
_FIGURES = {
    "portraits": steady_figures.portraits,
    "states": steady_figures.states,
    "without-allee": path_figures.without_allee,
    "strong-allee": path_figures.strong_allee,
    "dimensions": beyond.dimensions,
    "weak-allee": beyond.weak_allee,
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=_IMAGES, help="the folder for the pictures")
    folder, started = parser.parse_args().out, time.perf_counter()
    folder.mkdir(parents=True, exist_ok=True)
    for name, draw in _FIGURES.items():
        save(draw(), file := folder / f"paper-{name}.png")
        print(f"[{time.perf_counter() - started:3.0f} s] {file}", file=sys.stderr)
    paper, further = table.of_paper(), table.beyond_paper()
    print(table.markdown(paper, "The paper"), table.markdown(further, "Reference"), sep="\n\n")
    missed = [row.quantity for row in (*paper, *further) if not row.difference <= row.allowed]
    for quantity in missed:
        print(f"Differs by more than is allowed: {quantity}", file=sys.stderr)
    return int(bool(missed))


if __name__ == "__main__":
    sys.exit(main())
