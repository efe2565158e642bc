"""The compiled walks of splitting: round a long-lived state, and from one level to the next."""

from typing import NamedTuple

import numpy as np

from fe_refuge.stochastic.compiling import compiled
from fe_refuge.stochastic.sampling.events import Tilt, advance, apply_momentum
from fe_refuge.stochastic.sampling.guide import COLUMNS, DRIFT, Guide, consult, observe
from fe_refuge.stochastic.sampling.progress import Progress, measure
from fe_refuge.stochastic.sampling.tables import Tables
from fe_refuge.support.arrays import Floats, Ints

EXTINCT, UNDER_WAY = -1, -2
"""Where a walker is, if not in one of the long-lived states, which are numbered from 0."""
SOUND = 1.0
"""In place of the total rate at which a walk failed: none did."""

_WINDOW = np.log(2.0)  # walkers are split or thinned once their worth is this far off the mean
_MOST_COPIES = 16  # at one look; a walker that is worth more is split again at the next
_OBSERVED = 4  # one stride in so many adds to the guide's moments


class Basins(NamedTuple):
    """Counts n are in state c if (`probes`[k] − `probes`[c])·n ≤ `bounds`[c, k] for every k."""

    probes: Floats
    """The mean density of each long-lived state, and last that of the empty state."""
    bounds: Floats


class Course(NamedTuple):
    """Where walkers go, and what ends their way."""

    progress: Progress
    basins: Basins
    source: int
    """The state that they leave, or UNDER_WAY."""
    floor: float
    """At this ξ they are back there."""
    settling: float
    """The time for which they must go on from their start, or stay in a state, to be settled."""
    until: float


class Walkers(NamedTuple):
    counts: Ints
    logs: Floats
    """ln of each one's weight: the true chance for which it stands."""
    times: Floats


@compiled
def place_of(course: Course, counts: Ints, time: float, products: Floats) -> int:
    """EXTINCT, UNDER_WAY, or the long-lived state other than the source that holds `counts`."""
    probes, bounds = course.basins
    if not counts.any():
        return EXTINCT
    if (course.source < 0 and time < course.settling) or len(bounds) == (course.source >= 0):
        return UNDER_WAY
    for state in range(len(probes)):
        product = 0.0
        for site in range(len(counts)):
            product += probes[state, site] * counts[site]
        products[state] = product
    for state in range(len(bounds)):
        inside = state != course.source
        for other in range(len(probes)):
            inside = inside and products[other] - products[state] <= bounds[state, other]
        if inside:
            return state
    return UNDER_WAY


@compiled
def excursions(
    counts: Ints,
    homes: Ints,
    threshold: float,
    course: Course,
    guide: Guide,
    tables: Tables,
    tilt: Tilt,
    random: np.random.Generator,
    allowance: int,
    found: Ints,
) -> tuple[float, int, float]:
    """Fill `found` with the states in which untilted runs rise from the floor past `threshold`.

    Runs begin in one of `homes`. Returns the time that these cycles took, without the ways on
    which they left for good, the events, and SOUND or the rate at which `counts` got stuck.
    """
    gradient, terms = np.empty(len(counts)), np.empty(len(course.progress.offsets))
    products = np.empty(len(course.basins.probes))
    counts[:] = homes[random.integers(0, len(homes))]
    time, left, events, filled, rising = 0.0, 0.0, 0, 0, False
    while events < allowance:
        value = measure(course.progress, counts, gradient, terms)
        if rising and value >= threshold:
            found[filled], rising, left = counts, False, time
            filled += 1
        if place_of(course, counts, np.inf, products) != UNDER_WAY:
            counts[:], time = homes[random.integers(0, len(homes))], time if rising else left
            continue
        if not rising and value <= course.floor:
            if filled == len(found):
                break
            time, rising = time * (filled > 0), True
        stride = guide.strides[consult(guide, value)[0]]
        time, done, rate, _ = advance(counts, time, np.inf, stride, random, tables, tilt, 0.0)
        events += done
        if not 0 < rate < np.inf and counts.any():
            return time, events, rate
    return time, events, SOUND


@compiled
def climb(
    counts: Ints,
    walkers: Walkers,
    goal: float,
    total: float,
    size: int,
    course: Course,
    guide: Guide,
    tables: Tables,
    tilt: Tilt,
    random: np.random.Generator,
    allowance: int,
    moments: Floats,
) -> tuple[Walkers, Ints, int, float]:
    """Follow tilted walkers until ξ reaches `goal`, or their way ends.

    A walker is worth its weight times g exp(−st). It is split or thinned at random, with no
    change to the mean weight, so that `size` of them share the worth exp(`total`). Returns those
    that have not fallen back, their places, the events, and SOUND or the rate at which `counts`
    got stuck.
    """
    gradient, terms = np.empty(len(counts)), np.empty(len(course.progress.offsets))
    products, row = np.empty(len(course.basins.probes)), np.empty(COLUMNS)
    waiting = [
        (walkers.counts[each].copy(), walkers.logs[each], walkers.times[each])
        for each in range(len(walkers.logs))
    ]
    arrived, places = waiting[:0], [EXTINCT][:0]
    events, strides, fault, reference = 0, 0, SOUND, total - np.log(size)
    while waiting and events < allowance and fault == SOUND:
        counts[:], log, time = waiting.pop()
        value = measure(course.progress, counts, gradient, terms)
        while events < allowance and time < course.until and value > course.floor:
            place = place_of(course, counts, time, products)
            if place != UNDER_WAY or value >= goal:
                arrived.append((counts.copy(), log, time))
                places.append(place)
                # A poor guide underrates the total, and the copies would then fill the memory.
                reference += _WINDOW * (len(places) % (2 * size) == 0)
                break
            level, share, slope, log_chance = consult(guide, value)
            worth = log + log_chance - guide.discount * time - reference
            if worth < -_WINDOW:
                if random.random() >= np.exp(worth):
                    break
                log -= worth
            elif worth > _WINDOW:
                copies = int(min(np.exp(worth) + 0.5, _MOST_COPIES))
                log -= np.log(copies)
                waiting.extend([(counts.copy(), log, time) for _ in range(copies - 1)])

            observed, strides = strides % _OBSERVED == 0, strides + 1
            expected = value
            if observed and (counts < tables.heights).all():
                observe(tables, counts, gradient, guide.widest, row)
                expected -= _dot(gradient, counts)
            for site in range(len(counts)):
                tilt.momentum[site] = guide.boldness * slope * gradient[site]
            apply_momentum(tables, tilt)
            before = time
            time, done, rate, log_ratio = advance(
                counts,
                time,
                course.until,
                guide.strides[level],
                random,
                tables,
                tilt,
                guide.discount,
            )
            log, events = log + log_ratio, events + done
            if not 0 < rate < np.inf and counts.any():
                fault = rate
                break
            expected += _dot(gradient, counts) if observed else 0.0
            value = measure(course.progress, counts, gradient, terms)
            if observed:
                row *= time - before
                row[DRIFT] += value - expected  # Itô's term, where ξ is not linear
                for column in range(COLUMNS):
                    moments[level, column] += (1 - share) * row[column]
                    moments[level + 1, column] += share * row[column]

    size = len(arrived)
    result = Walkers(np.empty((size, len(counts)), np.int64), np.empty(size), np.empty(size))
    for each, (state, log, time) in enumerate(arrived):
        result.counts[each], result.logs[each], result.times[each] = state, log, time
    return result, np.array(places, np.int64), events, fault


@compiled
def _dot(weights: Floats, counts: Ints) -> float:
    total = 0.0
    for site in range(len(counts)):
        total += weights[site] * counts[site]
    return total


@compiled
def worths(walkers: Walkers, progress: Progress, guide: Guide) -> Floats:
    """ln of each walker's weight times g exp(−st)."""
    gradient, terms = np.empty(walkers.counts.shape[1]), np.empty(len(progress.offsets))
    logs = walkers.logs - guide.discount * walkers.times
    for each in range(len(logs)):
        logs[each] += consult(guide, measure(progress, walkers.counts[each], gradient, terms))[3]
    return logs
