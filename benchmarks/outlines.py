"""How the cost of an outline grows with its polygons, and `mesh` against `solve` on many islets.

    ./run python benchmarks/outlines.py

Times are CPU seconds, those of child processes included, so a busy machine changes them little.
"""

import json
import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jobs
import numpy as np
import shapely

from fe_refuge.refuge.maps.outline import read_outline

CRS = "+proj=laea +lon_0=15 +lat_0=47 +datum=WGS84 +units=km"
CASE = f"""
[model]
name = "verhulst"
parameters = {{ B = 2.0 }}
diffusion = 2.0

[refuge]
file = "islets.geojson"
crs = "{CRS}"
"""


def seconds(work: Callable[[], object], repeats: int = 3) -> float:
    def once() -> float:
        start = sum(os.times()[:4])
        work()
        return sum(os.times()[:4]) - start

    return min(once() for _ in range(repeats))


def islets(count: int) -> list[Any]:
    """An island that holds a population, and a field of rocks beside it."""
    side = int(np.ceil(np.sqrt(count)))
    rows, columns = np.divmod(np.arange(count - 1), side)
    radii = np.random.default_rng(0).uniform(0.1, 0.4, count - 1)
    rocks = shapely.buffer(shapely.points(columns, rows), radii, quad_segs=5)
    return [shapely.Point(-10, 0).buffer(8), *rocks]


def parcels(count: int) -> list[Any]:
    """One reserve, whose parcels were drawn separately and miss each other by up to 3 m."""
    rng, side = np.random.default_rng(0), np.sqrt(count)
    frame = shapely.box(0, 0, side, side)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, side, (count, 2))))
    exact = shapely.segmentize(shapely.intersection(shapely.get_parts(cells), frame), 0.3)
    corners = (shapely.get_coordinates(each)[:-1] for each in exact)
    return [shapely.Polygon(each + rng.uniform(-1e-3, 1e-3, each.shape)) for each in corners]


def saved(path: Path, polygons: list[Any]) -> Path:
    features = [
        {"type": "Feature", "properties": {"cover": n % 4}, "geometry": each.__geo_interface__}
        for n, each in enumerate(polygons)
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


def growth(folder: Path) -> None:
    print("| Reading | 200 polygons | 2,000 | Ratio |\n| --- | --- | --- | --- |")
    for make, options in (
        (islets, {}),
        (islets, {"buffer": 0.2}),
        (parcels, {}),
        (parcels, {"regions": "cover"}),
    ):
        paths = [saved(folder / f"{count}.geojson", make(count)) for count in (200, 2000)]
        few, many = (seconds(partial(read_outline, each, crs=CRS, **options)) for each in paths)
        name = " with ".join([make.__name__, *options])
        print(f"| {name} | {few:.2f} s | {many:.2f} s | {many / few:.1f} |", flush=True)


def commands(folder: Path) -> None:
    (folder / "case.toml").write_text(CASE)
    for count in (200, 2000):
        saved(folder / "islets.geojson", islets(count))
        for command in ("mesh", "solve"):
            run = partial(
                jobs.run, sys.executable, "-m", "fe_refuge", command, folder / "case.toml"
            )
            print(f"{command} on {count:,} islets: {seconds(run, 2):.1f} s", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        growth(Path(name))
        commands(Path(name))
