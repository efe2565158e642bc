"""Make the refuges in this folder: each .msh from its .geo, and the outline of an island.

./run python meshes/make.py
"""

import json
from pathlib import Path

import gmsh
import numpy as np

HERE = Path(__file__).parent


def make_mesh(source: Path) -> None:
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    gmsh.open(str(source))
    gmsh.model.mesh.generate(gmsh.model.getDimension())
    gmsh.write(str(source.with_suffix(".msh")))
    gmsh.finalize()


def ring(
    longitude: float, latitude: float, radius: float, waves: dict[int, float]
) -> list[list[float]]:
    """A wavy closed coast of about `radius` degrees of latitude."""
    angle = np.linspace(0, 2 * np.pi, 12 * max(waves) + 1)[:-1]
    reach = radius * (
        1 + sum(height * np.cos(count * angle + count) for count, height in waves.items())
    )
    east = reach * np.cos(angle) / np.cos(np.radians(latitude))
    points = np.column_stack([longitude + east, latitude + reach * np.sin(angle)]).round(5).tolist()
    return [*points, points[0]]


def make_island() -> None:
    """An imaginary island in the South Atlantic, with a lagoon and an islet."""
    island = [
        ring(-25, -40, 0.12, {2: 0.3, 3: 0.15, 7: 0.06}),
        ring(-24.97, -39.96, 0.015, {2: 0.2})[::-1],
    ]
    shape = {"type": "MultiPolygon", "coordinates": [island, [ring(-24.8, -40.1, 0.02, {2: 0.2})]]}
    feature = {"type": "Feature", "properties": {"name": "Example Island"}, "geometry": shape}
    text = json.dumps({"type": "FeatureCollection", "features": [feature]})
    (HERE / "island.geojson").write_text(text + "\n")


if __name__ == "__main__":
    for source in sorted(HERE.glob("*.geo")):
        make_mesh(source)
    make_island()
