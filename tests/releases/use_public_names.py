"""Uses every public name of the first release, and prints what came back as one JSON object.

It writes into the current folder. `public_names.json` is what it printed with commit 14fe0fa, so
neither file changes: a later release must serve this script as it stands.
"""

import contextlib
import inspect
import io
import json
import runpy
import shutil
import sys
from pathlib import Path

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pyogrio.raw
import rasterio
import shapely

import fe_refuge
from fe_refuge import (
    Case,
    ConvergenceError,
    CriticalSize,
    Evolution,
    Exact,
    Habitat,
    Initial,
    InputError,
    MachineError,
    MeshSummary,
    Model,
    Nucleation,
    Refuge,
    RefugeError,
    Resolution,
    Result,
    Robin,
    Scan,
    Simulation,
    Solver,
    Species,
    SteadyStates,
    Transition,
    check_model,
    critical_size,
    evolve,
    exact,
    figures,
    inspect_mesh,
    load_case,
    load_model,
    load_result,
    nucleation,
    report,
    scan,
    simulate,
    solve,
    steady_states,
)

COMM = MPI.COMM_SELF
FUNCTIONS = (
    *(check_model, critical_size, evolve, exact, figures, inspect_mesh, load_case, load_model),
    *(load_result, nucleation, report, scan, simulate, solve, steady_states),
    *(Case.changed, Result.save, Model.from_jumps, Model.from_reactions, Model.from_hamiltonian),
)
CASE_FILES = {
    "line.toml": """
        [model]
        name = "branching-annihilation"
        rate = 1.5
        diffusion = 0.8
        capacity = 20
        horizon = 1e6
        [refuge]
        shape = "interval"
        length = 4
        scale = 1.5
        boundary = "absorbing"
        boundaries = { east = { robin = 0.5 } }
        [solver]
        method = "auto"
        tolerance = 1e-4
    """,
    "sites.toml": """
        model = { reactions = { "A -> 2A" = 1, "2A -> 0" = 0.5 }, capacity = 4, diffusion = 0.3 }
        refuge = { shape = "lattice", sites = 2 }
    """,
    "switch.toml": """
        model.jumps = { "+1" = "a + 3.1*q^2", "-1" = "2.9*q + q^3" }
        model.parameters = { a = 0.8 }
        refuge = { shape = "interval", length = 2, boundary = "periodic" }
        mesh = { size = 1, degree = 1 }
        transition = { from = 0.5, to = 1.6 }
        initial = { density = "1.2 + x/10" }
    """,
    "ring.toml": """
        model = { name = "saddle-node", capacity = 5 }
        refuge = { shape = "interval", length = 1000, boundary = "periodic" }
    """,
}


def write_inputs():
    for name, text in CASE_FILES.items():
        Path(name).write_text(text)
    for name in ("field.msh", "links.csv", "patches.csv"):
        shutil.copy(Path(__file__).parent / "format_1" / name, name)
    corners, halves = np.array([[0.0, 0], [8, 0], [8, 6], [0, 6]]), [[0, 1, 2], [0, 2, 3]]
    quality = {"quality": 2 + corners[:, 0] / 8}
    meshio.Mesh(np.pad(corners, ((0, 0), (0, 1))), [("triangle", halves)], quality).write("q.vtu")
    place = {"transform": rasterio.Affine(1, 0, -2, 0, -1, 8), "crs": "EPSG:32633"}
    with rasterio.open("q.tif", "w", "GTiff", 12, 10, 1, dtype="float64", **place) as file:
        file.write(np.tile(2 + (np.arange(12) - 1.5) / 8, (10, 1)), 1)
    woods = shapely.to_wkb([shapely.box(0, 0, 8e3, 6e3), shapely.box(9e3, 0, 1e4, 1e3)])
    names = [np.array(["west", "east"], object)]
    kind = {"layer": "woods", "geometry_type": "Polygon", "crs": "EPSG:32633"}
    pyogrio.raw.write("plan.gpkg", woods, names, ["name"], **kind)


def attributes(thing, plain):
    """What `thing` holds as attributes, under the keys of its JSON."""
    if isinstance(plain, dict) and not isinstance(thing, dict):
        return {key: attributes(getattr(thing, key), each) for key, each in plain.items()}
    if isinstance(plain, list):
        return [attributes(*pair) for pair in zip(thing, plain, strict=True)]
    return thing


def answered(kind, answer):
    assert isinstance(answer, kind)
    assert str(answer) and answer.case is not None
    plain = answer.as_json()
    assert json.dumps(attributes(answer, plain)) == json.dumps(plain)
    return plain


def signatures():
    """Callers rely on the name, the position and the default of every argument."""
    return {
        function.__name__: {
            name: {
                "position": None if each.kind is each.KEYWORD_ONLY else position,
                "default": "required" if each.default is each.empty else each.default,
            }
            for position, (name, each) in enumerate(inspect.signature(function).parameters.items())
        }
        for function in FUNCTIONS
    }


def models():
    jumps = Model.from_jumps(jumps={1: "b*q/(1 + q)", -1: "q"}, parameters={"b": 3}, summary="A")
    pairs = Model.from_reactions(
        reactions={"A -> 2A": "b", "2A -> 0": 0.5}, parameters={"b": None}, summary="B"
    )
    universal = Model.from_hamiltonian(hamiltonian="Q*P*(P - Q + d)", parameters=["d"], summary="C")
    checked = check_model(model=jumps, parameters={"b": 4.0}, comm=COMM)
    checked.raise_if_failed()
    return {
        "defined": [
            {
                "words": str(each),
                "summary": each.summary,
                "parameters": dict(each.parameters),
                "hamiltonian": len(each.hamiltonian.free_symbols),
                "jumps": {step: len(rate.free_symbols) for step, rate in each.jumps.items()},
                "reactions": [
                    [r.reactants, r.products, str(r.coefficient)] for r in each.reactions
                ],
            }
            for each in (jumps, pairs, universal, load_model(name="sis"))
        ],
        "checked": attributes(checked, checked.as_json()) | {"truth": bool(checked)},
        "action": solve(Case(model=jumps, refuge=Refuge(shape="interval", length=8))).action,
    }


def case_objects():
    solver = Solver(
        method="sweeps", tolerance=0.5, memory=1, recipe="paper", sweeps=8, window=20, time_step=0.2
    )
    whole = Case(
        model=Species(
            name="sis", parameters={"R0": 2}, rate="1 + x/80", diffusion=1.1, capacity=9, horizon=5
        ),
        refuge=Refuge(shape="interval", length=8, boundary=Robin(robin=0.2)),
        solver=solver,
        mesh=Resolution(size=2, degree=1),
        initial=Initial(density=0.5),
    )
    loaded = load_case(path="switch.toml", changes={"refuge.length": 3})
    down = loaded.changed(changes={"transition": Transition(**{"from": 1.6, "to": 0.5})})
    return {
        "whole": whole.as_json(),
        "read": [whole.model.diffusion, whole.refuge.boundary.robin, whole.mesh.size],
        "more": [whole.solver.sweeps, whole.initial.density, loaded.source.name],
        "transition": [down.transition.start, down.transition.end, solve(down).action],
        "recipe": solve(whole).method,
    }


def refuges():
    mesh = dolfinx.mesh.create_rectangle(COMM, [[0, 0], [8, 6]], [4, 3])
    west = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 0))
    tagged = Refuge(
        mesh=mesh,
        facet_tags=dolfinx.mesh.meshtags(mesh, 1, west, 7),
        cell_tags=dolfinx.mesh.meshtags(mesh, 2, np.arange(24, dtype=np.int32), 1),
        boundaries={7: "reflecting"},
    )
    rectangle = Refuge(shape="rectangle", size=(8, 6))
    sides = dict.fromkeys(("west", "east", "south", "north", "bottom", "top"), "reflecting")

    def action(refuge, habitat=2, **tables):
        species = Species(definition=load_model("sis"), parameters={"R0": habitat})
        return solve(Case(model=species, refuge=refuge, **tables)).action

    outline = Refuge(
        file="plan.gpkg", layer="woods", select={"name": "west"}, crs="+proj=laea +units=m"
    )
    ball = Case(model="sis", refuge=Refuge(shape="ball", radius=5), mesh=Resolution(size=3))
    return {
        "disc": action(Refuge(shape="disc", radius=5)),
        "box": action(Refuge(shape="box", size=(1, 2, 3), boundaries=sides), mesh={"size": 2}),
        "ball": inspect_mesh(ball).dimension,
        "lattice": action(Refuge(shape="lattice", sites=(4, 5))),
        "spacing": action(Refuge(shape="rectangle", size=(8, 6), spacing=1)),
        "network": action(Refuge(shape="network", links="links.csv", patches="patches.csv")),
        "mesh": action(mesh),
        "tags": action(tagged, Habitat(regions={1: 3})),
        "field": action(Refuge(file="q.vtu"), Habitat(field="quality")),
        "raster": action(rectangle, Habitat(raster="q.tif")),
        "outline": answered(MeshSummary, inspect_mesh(outline)),
    }


def functions():
    line, sites, switch, ring = map(load_case, CASE_FILES)
    result = solve(case=line, comm=COMM, sensitivity=True, checkpoint="saved")
    result.save(path="saved", format="xdmf")
    fields = load_result(path="saved", comm=COMM).fields
    series, vary = fields.series, {"refuge.length": [3, 5]}
    rows = scan(case=line, vary=vary, comm=COMM, target={"action": 2}, out="rows")
    return {
        "solve": answered(Result, result),
        "candidates": answered(Result, solve(switch)),
        "no population": answered(Result, solve(line.changed({"refuge.length": 1}))),
        "fields": {
            "steady": dict.fromkeys(fields.steady, True),
            "on_cells": dict(fields.on_cells),
            "names": [fields.name, series.name, fields.names],
            "shape": [fields.dimension, fields.points.shape[1], fields.cells.shape[1]],
            "ends": [series.times[0], round(series.density(0).max(), 1)],
            "momentum": bool(series.momentum(-1).min() < -1),
        },
        "scan": answered(Scan, rows),
        "figures": {name: type(each).__name__ for name, each in figures(answer=rows).items()},
        "report": report(path="rows", comm=COMM).name,
        "steady": answered(SteadyStates, steady_states(case=switch, comm=COMM)),
        "critical-size": answered(CriticalSize, critical_size(case=line, comm=COMM)),
        "evolve": answered(Evolution, evolve(case=switch, until=2, comm=COMM)),
        "nucleation": answered(Nucleation, nucleation(case=ring, comm=COMM)),
        "exact": answered(Exact, exact(case=sites, comm=COMM)),
        "simulate": answered(
            Simulation, simulate(case=sites, runs=5, seed=3, budget=1e7, comm=COMM)
        ),
        "mesh": answered(MeshSummary, inspect_mesh(subject="field.msh", comm=COMM)),
    }


def errors():
    raised = {}
    for key, value in (("refuge.length", -1), ("solver.tolerance", 1e-15)):
        try:
            solve(load_case("line.toml", {key: value}))
        except RefugeError as error:
            raised[key] = [isinstance(error, k) for k in (InputError, ValueError, ConvergenceError)]
    return raised | {"machine": issubclass(MachineError, RefugeError)}


def run(line):
    """`python -m fe_refuge`, in this process to spare the imports."""
    sys.argv, printed, status = ["fe-refuge", *line.split()], io.StringIO(), 0
    try:
        with contextlib.redirect_stdout(printed):
            runpy.run_module("fe_refuge", run_name="__main__")
    except SystemExit as end:
        status = end.code
    text = printed.getvalue()
    return {"exit": status, "printed": json.loads(text) if "--json" in line else bool(text)}


def command_line():
    lines = (
        "--help",
        "--version",
        "solve line.toml --set refuge.length=5 --horizon 1e9 --sensitivity --out a --json",
        "solve line.toml --out b --format xdmf --quiet",
        "solve line.toml --set refuge.radus=1 --json",
        "solve line.toml --set solver.tolerance=1e-15 --json",
        "scan sites.toml --vary model.capacity=40:60:2 --target exponent=30 --out c --json",
        "scan switch.toml --vary refuge.length=1,2 --vary model.rate=2 --json",
        "steady switch.toml --format pvd --out d --json",
        "critical-size line.toml --json",
        "evolve switch.toml --until 1 --out e --json",
        "nucleation ring.toml --set model.capacity=0 --json",
        "exact sites.toml --out f --json",
        "simulate sites.toml --runs 4 --seed 2 --budget 1e7 --json",
        "mesh field.msh --set refuge.scale=2 --out g --json",
        "mesh line.toml --quiet",
        "models sis --json",
        "new-model gompertz --out h --json",
        "check-model sis --set R0=3 --json",
        "report c --json",
        "models --debug",
    )
    found = {line: run(line) for line in lines}
    files = (each for each in Path().glob("?/*") if each.is_file())
    return found | {"files": dict.fromkeys(sorted(map(str, files)), True)}


def shortened(value):
    """Of a long list, only the ends."""
    if isinstance(value, dict):
        return {key: shortened(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [shortened(each) for each in (value if len(value) < 7 else (value[0], value[-1]))]
    return value


if __name__ == "__main__":
    write_inputs()
    parts = (signatures, models, case_objects, refuges, functions, errors, command_line)
    seen = {"exported": dict.fromkeys(fe_refuge.__all__, True), "version": fe_refuge.__version__}
    print(json.dumps(shortened(seen | {part.__name__: part() for part in parts}), indent=1))
