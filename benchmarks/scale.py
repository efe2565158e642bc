"""Speed and memory, as ratios within one run. Run it on an idle machine with two cores or more.

    ./run python benchmarks/scale.py [SECTION ...]        (all of them: about ten minutes)

The sections are units, growth, commands, allee, prefactor and files. Of repeated runs the fastest
counts.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from jobs import ENVIRONMENT, HERE, job, run
from timing import cube_case, row, timed

import fe_refuge

DISC = HERE.parent / "mpi_examples" / "disc.toml"
TC = "transcritical"
READING = """
import re, sys, time, pathlib
from fe_refuge.refuge.meshfiles.reading import read_mesh
# getrusage would start from the peak of the parent process.
peak = lambda: int(re.search("VmHWM:(.*)kB", open("/proc/self/status").read())[1])
m, t = peak(), time.time()
read_mesh(pathlib.Path(sys.argv[1]))
print(time.time() - t, peak() - m)
"""


def fastest(*arguments: Any, ranks: int = 1) -> dict[str, Any]:
    """The least of each figure over three runs."""
    runs = [job(*arguments, ranks=ranks) for _ in range(3)]
    return {key: min(each[key] for each in runs) for key in runs[0]}


def whole(*arguments: object, repeats: int = 1) -> float:
    return timed(lambda: run("fe-refuge", *arguments), repeats)[0]


def units() -> None:
    for what, arguments, bound in (
        ("Scenario I, 250,000 unknowns in 2D", (TC, 2, 501), 12),
        ("Scenario I, 125,000 unknowns in 3D", (TC, 3, 51), 12),
        ("Weak Allee effect, 250,000 unknowns in 2D", ("allee", 2, 501), 60),
    ):
        one, two = (fastest(*arguments, "--poisson", ranks=ranks) for ranks in (1, 2))
        row(what, one["seconds"] / one["poisson"], bound, "Poisson solves")
        row("  its memory", one["memory"], 2, "GiB")
        row("  on 2 ranks", one["seconds"] / two["seconds"], 1.6, "times faster", at_least=True)
        row("  which is", two["seconds"] / two["poisson"], bound, "Poisson solves on 2 ranks")


def growth() -> None:
    for dimension, cells in ((2, (251, 792)), (3, (48, 102))):
        small, large = (fastest(TC, dimension, each) for each in cells)
        what = f"From {small['unknowns']:,} to {large['unknowns']:,} unknowns in {dimension}D"
        row(what, large["seconds"] / small["seconds"], 13, "times the time")
        row("  and", large["memory"] / small["memory"], 11, "times the memory")
    row("1,000,000 unknowns in 3D, over 2 ranks", job(TC, 3, 101, ranks=2)["memory"], 8, "GiB")


def allee() -> None:
    cases = [fe_refuge.Case(**cube_case(model, 2, 14.0, 225)) for model in (TC, "allee")]
    plain, weak = (timed(lambda case=case: fe_refuge.solve(case), 2)[0] for case in cases)
    row("Weak Allee effect against scenario I, 50,000 unknowns", weak / plain, 10, "times the time")
    extra = timed(lambda: fe_refuge.solve(cases[0], sensitivity=True), 2)[0]
    row("Sensitivities, on that mesh", 100 * (extra / plain - 1), 25, "% more")


def prefactor() -> None:
    for what, diffusion, boundary in (
        ("The prefactor of 100 by 100 sites, a diffusion length apart", 1, "absorbing"),
        ("  on a torus", 1, "periodic"),
        ("  a tenth of a diffusion length apart", 100, "absorbing"),
    ):
        species = {"name": "branching-annihilation", "diffusion": diffusion}
        refuge = {"shape": "lattice", "sites": [100, 100], "boundary": boundary}
        cases = (fe_refuge.Case(model=species | k, refuge=refuge) for k in ({}, {"capacity": 1000}))
        (bare, _), (full, result) = (timed(lambda c=each: fe_refuge.solve(c), 3) for each in cases)
        if result.log_mean_time is None:
            raise RuntimeError(result.no_prefactor)
        row(what, full / bare, 20, "solves without it")


def commands() -> None:
    imports = timed(
        lambda: run(sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc"), 3
    )[0]
    line = ("--set", "refuge={shape='interval', length=8}", "--set", "model={name='sis'}")
    row(
        "A small 1D case, as a whole command",
        whole("solve", DISC, *line, repeats=3) / imports,
        4,
        "imports of DOLFINx",
    )
    for what, arguments in (
        ("`--help`", ["--help"]),
        ("A misspelt key", ["solve", DISC, "--set", "refuge.radus=1"]),
    ):
        command = [sys.executable, "-X", "importtime", "-m", "fe_refuge", *arguments]
        done = subprocess.run(command, capture_output=True, text=True, env=ENVIRONMENT, check=False)
        heavy = re.findall(r" (dolfinx|sympy)$", done.stderr, re.MULTILINE)
        row(what, len(heavy), 0, "imports of DOLFINx or SymPy")
    apart = sum(whole("solve", DISC, "--set", f"refuge.radius={r}") for r in np.linspace(4, 8, 20))
    row(
        "A scan of 20 discs, against 20 solves",
        whole("scan", DISC, "--vary", "refuge.radius=4:8:20") / apart,
        0.5,
        "of the time",
    )


def files() -> None:
    import meshio

    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for side in (250, 790):
            x, y = np.mgrid[: side + 1, : side + 1].reshape(2, -1)
            corner = np.flatnonzero((x < side) & (y < side))[:, None]
            cells = np.vstack(
                [corner + np.array(each) for each in ([0, side + 1, 1], [1, side + 1, side + 2])]
            )
            path = Path(folder) / f"{side}.vtu"
            meshio.write(path, meshio.Mesh(np.column_stack([x, y, 0.0 * x]), [("triangle", cells)]))
            turns = [run(sys.executable, "-c", READING, path).split() for _ in range(2)]
            costs.append(np.array(turns, dtype=float).min(axis=0))
    row("Reading a mesh ten times larger", (costs[1] / costs[0])[0], 13, "times the time")
    row("  and", (costs[1] / costs[0])[1], 13, "times the memory")
    # Natural Earth's outline of Lake Superior (1:10m), which is not part of the project.
    if outline := os.environ.get("LAKE_SUPERIOR"):
        disc = ("--set", "model={name='transcritical'}")
        lake = ("--set", "model.diffusion=900", "--set", f"refuge={{file={json.dumps(outline)}}}")
        ratio = whole("solve", DISC, *disc, *lake) / whole("solve", DISC, *disc, repeats=2)
        row(
            "Lake Superior against the disc of radius 5, as whole commands",
            ratio,
            30,
            "times the time",
        )


if __name__ == "__main__":
    sections = {each.__name__: each for each in (units, growth, commands, allee, prefactor, files)}
    print("| Work | Measured | Target | |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or sections:
        sections[name]()
