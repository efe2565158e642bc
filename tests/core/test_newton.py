"""Steady states by SNES: as forms and as arrays, multigrid, continuation, and PETSc's options."""

import math
import re

from mpi4py import MPI  # noqa: F401  (the PETSc wheel finds its MPI library through this)

import pytest
from cases import ROOT, box, case, command, disc, interval, model, script, solve
from petsc4py import PETSc
from terms import hamiltonian

import fe_refuge
from fe_refuge.deterministic import snes
from fe_refuge.deterministic.fixed_points import established_state, extinction_state
from fe_refuge.deterministic.newton import Newton
from fe_refuge.deterministic.stability import leading_modes
from fe_refuge.discretisation import linear
from fe_refuge.instanton.ends import ToFixedPoint
from fe_refuge.instanton.newton.continuation import continued

JUMPING = {
    "name": "sis",
    "parameters": {"R0": "3 + tanh(1e6*(x - 3))"},
    "diffusion": "1 + y/9",
}
LEAKY = box(6, 5, boundaries={"east": {"robin": 0.5}, "north": {"robin": 2.0}})


@pytest.mark.parametrize(
    ("model", "refuge", "degree"),
    [(JUMPING, LEAKY, 1), (JUMPING, LEAKY, 2), ("sis", disc(6), 1), ("sis", disc(6), 2)],
)
def test_the_forms_solve_hamiltons_equations(model, refuge, degree):
    H = hamiltonian(model, refuge, mesh={"size": 1, "degree": degree}).scaled(1.2).with_loss(0.1)
    density, momentum = established_state(H), extinction_state(H)
    assert isinstance(snes.problem_of(H), snes.FormProblem) == snes.HAS_SNES_PROBLEM
    assert density.max() > 0.2 and momentum.min() < -0.2
    assert H.gradient("P", density, 0.0) == pytest.approx(0, abs=1e-10)
    assert H.gradient("Q", 0.0, momentum) == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(
    ("model", "refuge", "mesh"),
    [
        ("transcritical", disc(5), {"size": 0.7, "degree": 2}),
        ("transcritical", box(5, 6, 7), {"size": 0.7, "degree": 1}),
        (model("allee", gamma=0.6), disc(5), {"size": 0.8, "degree": 2}),
    ],
)
def test_multigrid_gives_what_factorisations_do(model, refuge, mesh, monkeypatch):
    factored, cycles, apply = solve(model, refuge, mesh=mesh), [], linear._Multigrid.apply
    monkeypatch.setattr(linear, "_DIRECT_UP_TO", {2: 0, 3: 0})
    monkeypatch.setattr(linear._Multigrid, "apply", lambda *a: cycles.append(1) or apply(*a))
    iterated = solve(model, refuge, mesh=mesh)
    assert cycles
    assert iterated.action == pytest.approx(factored.action, rel=1e-5)
    assert iterated.population == pytest.approx(factored.population, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "refuge", "exact"),
    [
        ("transcritical", interval(4 * math.pi), 4.446),
        (model("sis", R0=3), interval(1, "reflecting"), math.log(3) - 2 / 3),
        ({"reactions": {"A -> 2A": 1, "2A -> A": 1}}, interval(1, "reflecting"), 1.0),  # a corner
    ],
)
def test_continuation_from_a_harsher_refuge(model, refuge, exact):
    H = hamiltonian(model, refuge, mesh={"size": 0.25})
    goal = ToFixedPoint(established_state(H), H.constant(0.0), extinction_state(H))
    found = continued(H, goal, 1e-4)
    assert found.action == pytest.approx(exact, rel=2e-4)
    assert abs(found.action - exact) <= 3 * found.error + 5e-5 * exact


def steady(options, **more):
    allee = ("--set", "model={name='allee', parameters={gamma=0.6}}", "--set", "refuge.radius=5")
    disc = ROOT / "mpi_examples" / "disc.toml"
    return command("steady", disc, *allee, env={"PETSC_OPTIONS": options}, **more)


def test_petsc_logs_snes_for_the_established_state_and_for_the_nucleus():
    done = steady("-log_view -fe_refuge_newton_snes_converged_reason -fe_refuge_eigen_eps_monitor")
    stages = dict(re.findall(r"Event Stage \d+: (.+)\n\n((?:.+\n)+)", done.stdout)[::-1])
    assert "SNESSolve" in stages["established state"]
    assert "SNESSolve" in stages["critical nucleus"]
    assert "Nonlinear fe_refuge_newton_ solve converged" in done.stderr
    assert "for fe_refuge_eigen_ solve" in done.stderr


def test_what_snes_does_not_finish_is_an_error():
    done = command(
        *("solve", ROOT / "mpi_examples" / "disc.toml"),
        env={"PETSC_OPTIONS": "-fe_refuge_newton_snes_max_it 1"},
    )
    assert done.returncode == 3
    assert "DIVERGED_MAX_IT" in done.stderr


FUNCTIONS = """
import json, sys
import fe_refuge
from mpi4py import MPI
import dolfinx, ufl

case = fe_refuge.Case(model="transcritical", refuge={"shape": "disc", "radius": 5})
found = fe_refuge.steady_states(case)
found.save(sys.argv[1])
values = [found.states[0].population]
for each in (found, fe_refuge.load_result(sys.argv[1])):
    u = each.function("established")
    # The weak form of the steady equation with v = u, and the population.
    forms = (ufl.inner(ufl.grad(u), ufl.grad(u)), u * (u - u**2), u)
    scalars = (dolfinx.fem.assemble_scalar(dolfinx.fem.form(f * ufl.dx)) for f in forms)
    values += [MPI.COMM_WORLD.allreduce(each) for each in scalars]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(values))
"""


def test_a_steady_state_comes_as_a_dolfinx_function_on_two_ranks(tmp_path):
    population, *values = script(tmp_path / "job.py", FUNCTIONS, tmp_path / "out", ranks=2)
    assert values[3:] == pytest.approx(values[:3], rel=1e-10)
    assert values[0] == pytest.approx(values[1], rel=1e-2)
    assert values[2] == pytest.approx(population, rel=1e-3)


def test_a_function_needs_a_mesh_and_a_known_name():
    found = fe_refuge.steady_states(case("sis", interval(6)))
    u = found.function()
    assert u.x.array.max() == found.fields.steady["density"].max()
    assert u.function_space.mesh.geometry.dim == 1
    with pytest.raises(fe_refuge.InputError, match="Did you mean 'established'"):
        found.function("establishd")
    with pytest.raises(fe_refuge.InputError, match="has no mesh"):
        solve("sis", {"shape": "lattice", "sites": 5}).function()


@pytest.mark.parametrize("solver", ["newton_", "linear_", "eigen_st_"])
def test_another_preconditioner_leaves_the_answers_as_they_are(solver):
    def answers():
        H = hamiltonian("transcritical", disc(5), mesh={"size": 1})
        rate = leading_modes(H, H.constant(0.0), 1).rates[0]
        spread = H.smoother.solve(H.space.mass(H.constant(1.0)))
        return H.population(established_state(H)), rate, H.population(spread)

    factored, options = answers(), PETSc.Options(f"fe_refuge_{solver}")
    options["pc_type"] = "gamg"
    try:
        assert answers() == pytest.approx(factored, rel=1e-6)
    finally:
        del options["pc_type"]


def test_an_error_inside_snes_keeps_its_kind(monkeypatch):
    def failing(*_):
        raise fe_refuge.ConvergenceError("A linear solve failed.")

    H = hamiltonian("sis", interval(6), mesh={"size": 1})
    expected = established_state(H)
    with monkeypatch.context() as patch:
        patch.setattr(Newton, "has_converged", failing)
        with pytest.raises(fe_refuge.ConvergenceError, match="A linear solve failed"):
            established_state(H)
    assert established_state(H) == pytest.approx(expected, rel=1e-12)
