"""A reserve of 500 polygons under a raster of 25 million pixels: reading against solving.

    ./run python benchmarks/rasters.py

Times are CPU seconds of this process and its children, so other work on the machine counts little.
"""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rasterio
import rasterio.features
import shapely
from scipy import ndimage
from timing import COMM, peak_gibibytes, row

import fe_refuge
from fe_refuge.solver.setup import Setup

PIXELS, PIXEL = 5000, 10.0
GRID = rasterio.Affine(PIXEL, 0, 475_000, 0, -PIXEL, 5_225_000)
CRS = "EPSG:32633"


def cpu_seconds[T](work: Callable[[], T]) -> tuple[float, T]:
    start = sum(os.times()[:4])
    value = work()
    return sum(os.times()[:4]) - start, value


def compartments() -> np.ndarray:
    """500 polygons that share their borders, and make one wood with a ragged coast."""
    random, centre = np.random.default_rng(0), np.array(GRID @ (PIXELS / 2, PIXELS / 2))
    angle = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    radius = 22_500 + 1500 * np.sin(4 * angle) + 700 * np.sin(23 * angle)
    wood = shapely.Polygon(centre + (radius * [np.cos(angle), np.sin(angle)]).T)
    seeds = centre + random.uniform(-25_000, 25_000, (2000, 2))
    seeds = shapely.multipoints(seeds[shapely.contains_xy(wood, seeds)][:500])
    return shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=wood)), wood
    )


def islands() -> np.ndarray:
    """500 polygons that do not touch."""
    places = np.array(list(np.ndindex(25, 20))) * [200, 250] + [100, 125]
    radii = np.random.default_rng(0).uniform(200, 950, 500)
    return shapely.buffer(shapely.points(np.column_stack(GRID @ places.T)), radii)


def reserve(folder: Path, polygons: np.ndarray, diffusion: float) -> fe_refuge.Case:
    """With a suitability that is smooth over kilometres, noisy in each pixel, and clipped."""
    random = np.random.default_rng(1)
    trend = ndimage.zoom(random.uniform(300, 700, (25, 25)), PIXELS / 25, order=1)
    values = (trend + random.uniform(-300, 300, trend.shape)).astype("float32")
    values[rasterio.features.geometry_mask(polygons, values.shape, GRID)] = -9999
    profile = {"crs": CRS, "transform": GRID, "nodata": -9999, "tiled": True, "compress": "deflate"}
    with rasterio.open(
        folder / "a.tif", "w", "GTiff", PIXELS, PIXELS, 1, dtype="float32", **profile
    ) as file:
        file.write(values, 1)
    (folder / "a.geojson").write_text(shapely.to_geojson(shapely.geometrycollections(polygons)))
    habitat = {"raster": folder / "a.tif", "formula": "1 + 2*value/1000"}
    return fe_refuge.Case(
        model={"name": "verhulst", "parameters": {"B": habitat}, "diffusion": diffusion},
        refuge={"file": folder / "a.geojson", "crs": CRS},
    )


def compare(name: str, polygons: np.ndarray, diffusion: float) -> None:
    with tempfile.TemporaryDirectory() as folder:
        case = reserve(Path(folder), polygons, diffusion)
        reading, _ = cpu_seconds(lambda: Setup.of(case, COMM))
        whole, result = cpu_seconds(lambda: fe_refuge.solve(case))
    solving = whole - reading
    what = f"{name}: read in {reading:.1f} s, solved in {solving:.1f} s (S = {result.action:.5g})"
    row(what, reading / solving, 1, "×")


if __name__ == "__main__":
    compare("One wood of 500 compartments", compartments(), 2.0)
    # Solving each island takes far longer than reading them all, so only the reading is timed.
    with tempfile.TemporaryDirectory() as temporary:
        scattered = reserve(Path(temporary), islands(), 2.0)
        print(f"500 islands: read in {cpu_seconds(lambda: Setup.of(scattered, COMM))[0]:.1f} s")
    print(f"Peak memory: {peak_gibibytes():.1f} GiB")
