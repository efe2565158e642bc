"""Small answers, each solved once, and meshes made by hand."""

from dataclasses import replace
from functools import cache

from mpi4py import MPI

import numpy as np

import fe_refuge
from fe_refuge.result.fields import Fields, Series

SIS = {"name": "sis", "parameters": {"R0": 2.0}, "capacity": 20}
CASES = {
    "line": {"model": SIS, "refuge": {"shape": "interval", "length": 6}},
    "disc": {"model": SIS, "refuge": {"shape": "disc", "radius": 5}},
    "box": {
        "model": SIS,
        "refuge": {"shape": "box", "size": [9, 8, 7]},
        "mesh": {"size": 1.0, "degree": 1},
    },
    "empty": {"model": SIS, "refuge": {"shape": "interval", "length": 1}},
}


@cache
def solved(name):
    return fe_refuge.solve(fe_refuge.Case(**CASES[name]))


def with_fields(answer, fields, **changes):
    return replace(answer, make_fields=lambda: fields, **changes)


def made(points, cells, dimension, frames=3):
    """Fields with a density of 1 + x that fades away."""
    points = np.pad(np.array(points, float), ((0, 0), (0, 3 - len(points[0]))))
    density, times = 1 + points[:, 0], np.linspace(0, 1, frames)
    series = Series(
        "instanton", times, density[:, None], 1 - times[:, None], -times[:, None], False
    )
    return Fields(MPI.COMM_SELF, dimension, points, np.array(cells), {"density": density}, series)


def square(side, frames=3):
    """The unit square, with `side`² nodes."""
    low = np.arange(side**2).reshape(side, side)[:-1, :-1].reshape(-1, 1)
    cells = (low + np.array([0, 1, side, 1, side + 1, side])).reshape(-1, 3)
    return made(np.mgrid[:side, :side].reshape(2, -1).T / (side - 1), cells, 2, frames)


def having(frozen, **attributes):
    """A copy with these attributes, taken as they are."""
    copy = replace(frozen)
    vars(copy).update(attributes)
    return copy


def network(names, points, links, shape="network"):
    fields = replace(made(points, np.reshape(links, (-1, 2)).astype(int), 1), names=names)
    line = solved("line")
    return with_fields(line, fields, case={**line.case, "refuge": {"shape": shape}})
