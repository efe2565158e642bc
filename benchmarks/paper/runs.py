"""Cases in the paper's units, μ0 = D = 1, and the curves in their answers."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

import fe_refuge

type Floats = NDArray[np.float64]

STRONG, WEAK = 24 / 25, 3 / 4  # the paper's two values of γ


@dataclass(frozen=True)
class Setting:
    """A model in a refuge of any size: an interval, disc or ball, or with `closed` edges a cube."""

    model: str
    dimension: int = 1
    closed: str | None = None
    gamma: float | None = None

    def case(self, size: float, **tables: Any) -> fe_refuge.Case:
        """`size` is the length, the diameter or the side."""
        if self.dimension == 1:
            refuge: Any = {"shape": "interval", "length": size}
        elif self.closed:
            shape = "rectangle" if self.dimension == 2 else "box"
            refuge = {"shape": shape, "size": [size] * self.dimension}
        else:
            refuge = {"shape": "disc" if self.dimension == 2 else "ball", "radius": size / 2}
        parameters = {} if self.gamma is None else {"gamma": self.gamma}
        model: Any = {"name": self.model, "parameters": parameters}
        refuge["boundary"] = self.closed or "absorbing"
        return fe_refuge.Case(model=model, refuge=refuge, **tables)


def ring(model: str, gamma: float | None = None) -> Setting:
    return Setting(model, closed="periodic", gamma=gamma)


@cache
def critical(setting: Setting) -> float:
    """L_c."""
    tolerance = 1e-6 if setting.dimension == 1 else 1e-3
    scale = fe_refuge.critical_size(setting.case(1, solver={"tolerance": tolerance})).scale
    assert scale is not None
    return scale


@cache
def solved(setting: Setting, size: float, tolerance: float = 1e-3) -> fe_refuge.Result:
    return fe_refuge.solve(setting.case(size, solver={"tolerance": tolerance}))


def actions(setting: Setting, ratios: Sequence[float]) -> Floats:
    """S at each L/L_c."""
    return np.array([solved(setting, ratio * critical(setting)).action for ratio in ratios])


def _for_drawing(setting: Setting, size: float) -> fe_refuge.Case:
    """The solver's own meshes have too few points for a smooth curve."""
    return setting.case(size, mesh={"size": size / 80})


@cache
def steady(setting: Setting, size: float) -> fe_refuge.SteadyStates:
    return fe_refuge.steady_states(_for_drawing(setting, size))


@cache
def instanton(setting: Setting, ratio: float) -> fe_refuge.Result:
    return fe_refuge.solve(_for_drawing(setting, ratio * critical(setting)))


@cache
def long_ring(capacity: float) -> fe_refuge.Nucleation:
    case = ring("allee", STRONG).case(1e6).changed({"model.capacity": capacity})
    return fe_refuge.nucleation(case)


def along(answer: Any, values: Floats) -> tuple[Floats, Floats]:
    """x and the columns of `values`, in order. On a ring, the last column's peak is centred."""
    x = answer.fields.points[:, 0]
    length = x.max()
    if answer.case["refuge"]["boundary"] == "periodic":
        last = values.reshape(len(x), -1)[:, -1]
        x = (x - x[np.argmax(np.abs(last - last.mean()))] + length / 2) % length
    _, order = np.unique(x.round(9), return_index=True)
    return x[order], values[order]


def path(result: Any) -> tuple[Floats, Floats, Floats]:
    """The times, and Q and P as (points, times), without the collapse that follows a nucleus."""
    series = result.fields.series
    noisy = series.p.any(axis=1)
    times, q, p = series.times[noisy], *(series.modes @ v[noisy].T for v in (series.q, series.p))
    # After its steepest push, the path is slowest at the fixed point that it climbs to.
    push = np.linalg.norm(p, axis=0).argmax()
    speed = np.linalg.norm(np.gradient(q, times, axis=1), axis=0)
    end = push + speed[push:].argmin() + 1
    return times[:end], q[:, :end], p[:, :end]


def snapshots(result: Any, offsets: Sequence[float]) -> tuple[Floats, Floats]:
    """Q and P at times counted from the moment when Q has moved half its way."""
    times, q, p = path(result)
    moved = np.linalg.norm(q - q[:, :1], axis=0)
    moments = np.clip(np.interp(moved[-1] / 2, moved, times) + offsets, times[0], times[-1])
    return PchipInterpolator(times, q, 1)(moments), PchipInterpolator(times, p, 1)(moments)
