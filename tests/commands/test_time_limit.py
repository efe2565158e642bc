"""Analyses stop at their time limit, and go on from there. The clock ticks once at each look."""

import itertools
import json
import sys
from types import SimpleNamespace

import pytest
from cases import ROOT, case, command, disc, interval, launch, model, numbers_in, script

import fe_refuge
from fe_refuge.support import time_limit

SIS = model("sis") | {"capacity": 12}
SITES = case(SIS, {"shape": "lattice", "sites": 2, "boundary": "reflecting"})
RECIPE = {"method": "sweeps", "recipe": "paper", "sweeps": 12, "window": 20, "tolerance": 0.5}
ANALYSES = {
    "solve": (fe_refuge.solve, case(SIS, disc(5))),
    "steady": (fe_refuge.steady_states, case(SIS, disc(5))),
    "critical-size": (fe_refuge.critical_size, case(SIS, disc(5))),
    "evolve": (lambda c: fe_refuge.evolve(c, 1), case(SIS, interval(5), initial={"density": 1})),
    "nucleation": (
        fe_refuge.nucleation,
        case(model("saddle-node") | {"capacity": 9}, interval(999, "periodic")),
    ),
    "scan": (lambda c: fe_refuge.scan(c, {"refuge.radius": [5, 6]}), case(SIS, disc(5))),
    "exact": (fe_refuge.exact, SITES),
    "lifetime": (fe_refuge.lifetime, SITES),
    "simulate": (fe_refuge.simulate, SITES),
    "mesh": (fe_refuge.inspect_mesh, case(SIS, disc(5))),
}
RESUMED = {
    "refined": case("sis", disc(5), solver={"tolerance": 1e-4}),
    "candidates": case("allee", interval(30, "periodic")),
    "prefactor": SITES,
    "recipe": case("sis", interval(8), mesh={"size": 1}, solver=RECIPE),
    "floors": case({"jumps": {"+1": "q*(1 - log(q))", "-1": "q"}}, interval(8)),
}

ONE_CLOCK_IS_FAST = """
import itertools, json, types
import fe_refuge
from fe_refuge.support import time_limit
from mpi4py import MPI

comm, found = MPI.COMM_WORLD, []
sis = {"name": "sis", "capacity": 40}
sites = fe_refuge.Case(model=sis, refuge=dict(shape="lattice", sites=2, boundary="reflecting"))
runs = [
    (1, 20, fe_refuge.solve, fe_refuge.Case(model=sis, refuge={"shape": "disc", "radius": 5})),
    (1, 1, fe_refuge.exact, sites),
    (0, 9, fe_refuge.exact, sites),
    (1, 30, lambda case: fe_refuge.simulate(case, precision=1e-3), sites),
]
for rank, ticks, analysis, case in runs:
    clock = itertools.count(step=comm.rank == rank)
    time_limit.time = types.SimpleNamespace(monotonic=clock.__next__)
    try:
        analysis(case.changed({"solver.time_limit": ticks}))
    except fe_refuge.ConvergenceError as error:
        found.append(str(error))
if everywhere := comm.gather(found):
    print(json.dumps(everywhere))
"""

HOLDS_THE_INTERPRETER = """
import ctypes, logging, sys
from fe_refuge.cli import commands, console
from fe_refuge.cli.main import main

def models(*_):
    logging.getLogger("fe_refuge").info("a long step")
    ctypes.PyDLL(None).sleep(2)

console._SILENCE, commands.models = 0.1, models
main(["models", *sys.argv[1:]])
"""


@pytest.fixture
def clock(monkeypatch):
    ticks = itertools.count()
    monkeypatch.setattr(time_limit, "time", SimpleNamespace(monotonic=ticks.__next__))
    return ticks


def limited(subject, ticks):
    return subject.changed({"solver.time_limit": ticks})


def until_done(run):
    """The answer of the first of several runs that is not stopped, and how many were."""
    for stopped in range(60):
        try:
            return run(), stopped
        except fe_refuge.ConvergenceError as error:
            assert "The same command goes on" in str(error)
    pytest.fail("The runs make no progress.")


@pytest.mark.parametrize("name", ANALYSES)
def test_every_analysis_stops_at_its_first_look_past_the_limit(clock, name):
    analysis, subject = ANALYSES[name]
    with pytest.raises(fe_refuge.ConvergenceError, match=r"time limit.*no estimate.*Raise"):
        analysis(limited(subject, 0.5))
    assert next(clock) <= 3  # the start, the look, and another after SLEPc has returned


@pytest.mark.parametrize(
    ("name", "key", "words"),
    [
        ("solve", "action", "an action"),
        ("critical-size", "scale", "a critical scale"),
        ("exact", "log_mean_time", "ln T"),
    ],
)
def test_the_message_gives_the_best_estimate_as_such(clock, name, key, words):
    analysis, subject = ANALYSES[name]
    answer = analysis(limited(subject, 1e9))
    looks = next(clock) - 1
    with pytest.raises(
        fe_refuge.ConvergenceError, match=f"not a converged answer, is {words}"
    ) as c:
        analysis(limited(subject, looks - 0.5))
    assert pytest.approx(getattr(answer, key), rel=1e-2) in numbers_in(str(c.value))


@pytest.mark.parametrize("name", RESUMED)
def test_limited_solves_reach_the_answer_however_short_the_limit(clock, tmp_path, name):
    subject = RESUMED[name]
    whole = fe_refuge.solve(subject)
    limits = itertools.count(3)  # another limit is not another case
    found, stopped = until_done(
        lambda: fe_refuge.solve(limited(subject, next(limits)), checkpoint=tmp_path)
    )
    assert stopped > 1
    assert found.resumed
    assert found.action == pytest.approx(whole.action, abs=whole.action_error + found.action_error)
    found.save(tmp_path)
    assert not list(tmp_path.glob("checkpoint*"))


def test_each_limited_scan_after_the_first_adds_a_row(clock, tmp_path):
    subject, vary = case("sis", interval(5)), {"refuge.length": [5, 6, 7]}
    found, stopped = until_done(lambda: fe_refuge.scan(limited(subject, 2), vary, out=tmp_path))
    assert stopped == 3
    assert [row["status"] for row in found.rows] == ["converged"] * 3
    assert fe_refuge.scan(subject, vary, out=tmp_path).rows == found.rows
    assert "time_limit" not in subject.as_json()["solver"]


def test_all_ranks_stop_when_the_time_is_up_on_one(tmp_path):
    first, second = script(tmp_path / "limits.py", ONE_CLOCK_IS_FAST, ranks=2)
    assert first == second
    assert ["time limit" in each for each in first] == [True] * 4


@pytest.mark.parametrize(
    "arguments",
    [("solve", ROOT / "mpi_examples" / "disc.toml"), ("mesh", ROOT / "meshes" / "lake.msh")],
)
def test_the_command_line_exits_with_3(arguments):
    done = command(*arguments, "--time-limit", "1e-9", "--json")
    assert done.returncode == 3
    assert "time limit of 1e-09 s" in json.loads(done.stdout)["message"]


def test_a_long_call_does_not_keep_a_command_silent():
    spoken, quiet = (
        launch(sys.executable, "-c", HOLDS_THE_INTERPRETER, *more) for more in ((), ["--quiet"])
    )
    assert spoken.stderr.count("s] still at work: a long step\n") > 1
    assert spoken.stdout == quiet.stderr == ""
