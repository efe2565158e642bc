"""From the candidates of a landscape to the actions of the steps between its states."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fe_refuge.deterministic.landscape import destination
from fe_refuge.hamiltonian.hamiltonian import Hamiltonian
from fe_refuge.instanton.newton.iteration import Outgrown, subspace_newton
from fe_refuge.instanton.routes.candidates import Barriers, Candidate
from fe_refuge.instanton.routes.route import Method, Route, Step, solved
from fe_refuge.support.errors import ConvergenceError

_log = logging.getLogger(__name__)

# A step is left out if it would not count even at its estimate divided by this,
_DOUBT = 4.0
# and its failure does no harm if it would not count at its estimate divided by this.
_DOUBT_AFTER_FAILURE = 2.5
_ADDED_NOISE = (0.1, 0.03, 0.01, 0.003)  # as shares of the largest noise in the starting state


@dataclass(frozen=True)
class Crossings:
    barriers: Barriers
    thickened: Hamiltonian | None
    """Follows the flow after a crossing, unless there is only one state to end in."""
    method: Method

    def route(self, last: Step | None = None) -> Route:
        """Solve every candidate that may count. `last` leads on from the far end, in scenario I."""
        barriers, steps = self.barriers, [] if last is None else [last]
        failures: list[Candidate] = []
        solved_for: list[tuple[Candidate, Step]] = []
        end = barriers.end if last is None else last.target
        candidates = barriers.candidates(returns_from_end=last is not None)
        for index, candidate in enumerate(candidates):
            # A step back counts only once the ways round it have their own steps back.
            pending = [each for each in (*failures, *candidates[index + 1 :]) if each.backward]
            route = _with_hopes(
                Route(tuple(steps), barriers.start, end), pending * candidate.backward
            )
            if twin := self._mirror_image(candidate, solved_for):
                steps.append(
                    replace(twin, source=candidate.step.source, target=candidate.step.target)
                )
                continue
            if _is_outdone(candidate, steps):
                continue
            optional = not barriers.discrete and (candidate.backward or self.thickened)
            if optional and not _might_count(route, candidate, _DOUBT):
                continue
            if (
                self.thickened is None
                and barriers.uniform
                and len(steps) > 1
                and _same_path(*steps[:2])
            ):
                # Even the lowest nucleus gave way to the uniform path. The others are that
                # nucleus in a refuge half the size, mirrored, where it gives way all the more.
                steps.append(replace(steps[0], kind=candidate.step.kind, follows=True))
                continue
            costly = candidate.backward and not barriers.discrete
            chosen = self._if_it_counts(route, candidate) if costly else candidate
            if chosen is None:
                continue
            try:
                steps.append(self._cross(chosen))
                solved_for.append((candidate, steps[-1]))
            except ConvergenceError as error:
                _log.debug("the %s candidate failed: %s", candidate.step.kind, error)
                failures.append(candidate)
        route = Route(
            tuple(_merged(steps, barriers.discrete)),
            barriers.start,
            end,
            complete=barriers.landscape.complete,
        )
        if not np.isfinite(route.action):
            raise ConvergenceError(
                "No path over the barrier converged. Try a smaller refuge, or a [mesh] size."
            )
        verdicts = [
            (
                each,
                _might_count(
                    _with_hopes(route, [f for f in failures if f.backward and f is not each]),
                    each,
                    _DOUBT_AFTER_FAILURE,
                ),
            )
            for each in failures
        ]
        if any(counts and each.backward for each, counts in verdicts):  # not even a bound, then
            raise ConvergenceError(
                "The path by which a lost part of the refuge is resettled did not converge, and "
                "the action depends on it. Try a [mesh] size, or a slightly different neck."
            )
        return replace(
            route, failed=tuple((c.step.kind, counts) for c, counts in verdicts if not c.backward)
        )

    def _mirror_image(
        self, candidate: Candidate, solved_for: list[tuple[Candidate, Step]]
    ) -> Step | None:
        """A step already solved over another saddle that the symmetry of the sites makes alike."""
        H, states = self.barriers.hamiltonian, self.barriers.landscape.states

        def marks(each: Candidate) -> list[float]:
            return [
                each.step.action,
                *(H.population(states[i]) for i in (each.step.source, each.step.target)),
            ]

        for other, step in solved_for if self.barriers.discrete and candidate.seed else ():
            plain = step.saddle is not None and step.saddle is not candidate.step.saddle
            if (
                plain
                and step.target == other.step.target
                and np.allclose(marks(other), marks(candidate), 1e-5, 0)
            ):
                return replace(step, saddle=candidate.step.saddle)
        return None

    def _if_it_counts(self, route: Route, candidate: Candidate) -> Candidate | None:
        """None if a step backward is too costly to count, or else the step with a better seed.

        Resettling an empty lobe converges badly, since there is no noise where nobody lives.
        With noise added it converges well, and its action is a lower bound.
        """
        if candidate.seed is None:
            return candidate
        H, (goal, path) = self.barriers.hamiltonian, candidate.seed(0.5)
        noise = H.space.peak(H.kinetics.noise(H.space.values(goal.start)))
        for share in _ADDED_NOISE:
            noisier = H.with_noise(share * noise)
            with suppress(ConvergenceError):
                bound = subspace_newton(noisier, goal, 0.01, path, rounds=8)
                path, step = bound.path, replace(candidate.step, action=bound.action)
                if not _might_count(route, replace(candidate, step=step), 1.05):
                    return None
        seed = candidate.seed
        return replace(candidate, seed=lambda reach: (goal, path) if reach < 1 else seed(reach))

    def _cross(self, candidate: Candidate) -> Step:
        if candidate.seed is None:
            raise ConvergenceError("Its saddle was not found, or the mesh cannot carry its front.")
        step, H = candidate.step, self.barriers.hamiltonian
        _log.info("finding the path over the %s barrier", step.kind)
        try:
            goal, guess = candidate.seed(0.5)
            instanton = self.method(H, goal, guess)
        except Outgrown:
            raise
        except ConvergenceError:  # the finishing line may have cut into the near side
            goal, guess = candidate.seed(2.0)
            instanton = self.method(H, goal, guess)
        if self.thickened is not None:
            final = instanton.path.basis @ instanton.path.curve.q[-1, -1]
            target = destination(self.thickened, self.barriers.landscape, final)
            if not isinstance(target, int) or target == step.source:
                raise ConvergenceError("The path over the barrier leads to no known state.")
            step = replace(step, target=target)
        return solved(step, goal, instanton)


def _is_outdone(candidate: Candidate, steps: list[Step]) -> bool:
    """Whether a second guess for a saddle would only start far above the path that is known."""
    hope = candidate.step
    return hope.saddle is not None and any(
        step.saddle is hope.saddle and step.source == hope.source and step.action < hope.action
        for step in steps
    )


def _with_hopes(route: Route, candidates: list[Candidate]) -> Route:
    """`route` with steps that are not solved, each as cheap as is plausible."""
    hopes = (replace(each.step, action=each.step.action / _DOUBT) for each in candidates)
    return replace(route, steps=(*route.steps, *hopes))


def _might_count(route: Route, candidate: Candidate, doubt: float) -> bool:
    """Whether a step could change the action, if it cost as little as is plausible."""
    step = replace(candidate.step, action=candidate.step.action / doubt)
    if not candidate.backward:  # it may be one of several steps of a cheaper way
        return step.action < route.action
    with_it = replace(route, steps=(*route.steps, step))
    return not (np.isfinite(route.action) and np.isclose(with_it.action, route.action, 1e-9, 0))


def _merged(steps: list[Step], discrete: bool) -> Iterator[Step]:
    """A path that has slid into an earlier one *is* that one, and needs no refining of its own.

    From the uniform threshold, for example, the flow leads on to a nucleus for free.
    """
    for index, step in enumerate(steps):
        twin = next((each for each in steps[:index] if _same_path(each, step)), None)
        countable = discrete and twin and twin.saddle and twin.saddle is not step.saddle
        if twin is None or countable:
            yield step
        elif twin.kind == "uniform" != step.kind:
            yield Step(step.source, step.target, step.kind, twin.action, 0.0, follows=True)


def _same_path(first: Step, second: Step) -> bool:
    def effort(step: Step) -> float:
        assert step.instanton is not None
        curve = step.instanton.path.curve
        return float(np.vdot(curve.grid.weights, np.square(curve.p).sum(axis=2)))

    if (first.source, first.target) != (second.source, second.target):
        return False
    alike = abs(first.action - second.action) <= 2 * (first.error + second.error)
    return alike and abs(effort(first) / effort(second) - 1) < 0.02
