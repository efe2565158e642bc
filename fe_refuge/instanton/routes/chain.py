"""The mean time to pass through a network of metastable states."""

from collections.abc import Callable, Iterable
from functools import reduce

import numpy as np

type Link = tuple[int, int, float]
"""From one state to another, in a mean time whose logarithm is the number."""


def passage(
    links: Iterable[Link], start: int, end: int, add: Callable[[float, float], float] = max
) -> float:
    """ln of the mean time from `start` to `end`, or infinity if there is no way.

    The states are eliminated one by one, with no subtraction. With `max` for the sum of
    two logarithms this is Freidlin and Wentzell's exponent, and with `np.logaddexp` it is
    exact. For A ⇄ A′ → 0 it gives max(S₁, S₂, S₁ − S_back + S₂).
    """
    rates: dict[int, dict[int, float]] = {start: {}}
    links, useful = list(links), {end}
    while more := {source for source, target, _ in links if target in useful} - useful:
        useful |= more
    for source, target, log_time in links:
        if source not in (end, target) and target in useful:
            row = rates.setdefault(source, {})
            row[target] = add(row.get(target, -np.inf), -log_time)
    waits = dict.fromkeys(rates, 0.0)
    for state in [each for each in rates if each != start]:
        onward = rates.pop(state)
        leaving = reduce(add, onward.values(), -np.inf)
        for source, row in rates.items():
            if state in row:
                share = row.pop(state) - leaving
                waits[source] = add(waits[source], share + waits[state])
                for target in onward.keys() - {source}:
                    row[target] = add(row.get(target, -np.inf), share + onward[target])
    return waits[start] - rates[start].get(end, -np.inf)


def cheapest_way(links: list[Link], start: int, end: int) -> list[int]:
    """The positions in `links` of the steps from `start` to `end` with the least total."""
    best: dict[int, tuple[float, list[int]]] = {start: (0.0, [])}
    for _ in links:
        for index, (source, target, cost) in enumerate(links):
            if source in best and source != end:
                total = best[source][0] + cost
                if total < best.get(target, (np.inf,))[0]:
                    best[target] = (total, [*best[source][1], index])
    return best[end][1]
