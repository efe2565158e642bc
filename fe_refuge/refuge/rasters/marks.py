"""Finds the numbers that mean "no data" in a raster that does not declare them."""

import re
from dataclasses import dataclass

import numpy as np

from fe_refuge.refuge.rasters.bands import Band
from fe_refuge.refuge.rasters.footprint import Footprint

_ENDS_OF_TYPES = {
    sign * (2**bits - less) for bits in (15, 16, 31, 32) for less in (0, 1, 2) for sign in (1, -1)
}
_ONE_DIGIT = re.compile(r"-?([789])\1{2,}(\.\1+)?|-9{1,2}(\.9+)?|-1e\+\d+|-10000+")
_SMALL_MARKS = {255, 254, 127, -127, -128, 999, 99, -1}
_ASTRONOMICAL = 1e15
_APART = 0.25
"""A mark lies farther from all other numbers than this fraction of their range."""
_FAR_APART = 100.0
"""So far from all others, even a number that is no usual mark is in doubt."""
_TAIL, _FAR_FROM_MOST = 0.1, 10.0
_AT_EACH_END = 3
_LEAST_COAST, _BACKGROUND_SHARE = 8, 0.8


@dataclass(frozen=True)
class Marks:
    """Stored numbers that lie apart from all the others."""

    sure: tuple[float, ...] = ()
    """Those that programs use for no data, and for little else."""
    doubtful: tuple[float, ...] = ()
    low: float = np.nan
    high: float = np.nan
    """The range of the others."""
    smeared: bool = False
    """Whether numbers lie between, so that the range is only that of most."""


def find_marks(stored: np.ndarray) -> Marks:
    """Among the stored numbers of some pixels."""
    ordered = np.sort(stored, axis=None, kind="stable" if stored.itemsize <= 2 else None)
    distinct = ordered[np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]]
    ends = sorted({*distinct[:_AT_EACH_END].tolist(), *distinct[-_AT_EACH_END:].tolist()})
    usual = [each for each in ends if _is_sure(each) or each in _SMALL_MARKS]
    others = distinct[~np.isin(distinct, usual)] if usual else distinct
    if not len(others):
        return Marks(sure=tuple(filter(_is_sure, usual)))
    low, high = float(others[0]), float(others[-1])
    apart = [each for each in usual if _lies_apart(each, low, high)]
    doubtful = [each for each in apart if not _is_sure(each) and not _is_mask(each, others)]
    if not apart and (smeared := _smeared(usual, ordered)):
        return smeared
    strays = _strays(others)
    low, high = float(others[int(low in strays)]), float(others[-1 - (high in strays)])
    return Marks(tuple(filter(_is_sure, apart)), (*doubtful, *strays), low, high)


def _is_sure(number: float) -> bool:
    if number in _SMALL_MARKS:
        return False
    rounded = any(number == float(np.float32(each)) for each in _ENDS_OF_TYPES)
    return (
        rounded
        or number in _ENDS_OF_TYPES
        or abs(number) >= _ASTRONOMICAL
        or bool(_ONE_DIGIT.fullmatch(f"{number:.7g}"))
    )


def _is_mask(number: float, others: np.ndarray) -> bool:
    """0 and 255, or ±1, are "no" and "yes". Of 1 and 255, the latter is likely no data."""
    return len(others) == 1 and float(others[0]) in (0, -number)


def _lies_apart(number: float, low: float, high: float) -> bool:
    alone_below_zero = number < -1 and low >= 0
    return alone_below_zero or max(low - number, number - high) > _APART * (high - low)


def _smeared(usual: list[float], ordered: np.ndarray) -> Marks | None:
    """Resampling blends a mark with its neighbours, so that it is far only from most numbers."""
    if not any(map(_is_sure, usual)):
        return None
    rest = ordered[~np.isin(ordered, usual)]
    low, high = (float(rest[int(share * (len(rest) - 1))]) for share in (_TAIL, 1 - _TAIL))
    reach = _FAR_FROM_MOST * max(abs(low), abs(high))
    far = [each for each in usual if _is_sure(each) and 0 < reach < abs(each)]
    sure = [each for each in far if each < 0 <= low or abs(each) >= _ASTRONOMICAL]
    doubtful = [each for each in far if each not in sure]
    return Marks(tuple(sure), tuple(doubtful), low, high, smeared=True) if far else None


def _strays(distinct: np.ndarray) -> list[float]:
    """The least or the greatest number, if it lies very far from several others."""
    if len(distinct) <= _AT_EACH_END:
        return []
    first, second, before_last, last = map(float, distinct[[0, 1, -2, -1]])
    reach = _FAR_APART * max(before_last - second, min(abs(second), abs(before_last)))
    return [first] * (second - first > reach) + [last] * (last - before_last > reach)


def background(band: Band, cover: Footprint) -> float | None:
    """The number, often 0, with which clipping to this refuge has filled the pixels outside.

    Along the coast it is in the pixels whose centres are outside, and not in the others.
    """
    coast = np.nonzero(cover.coast & band.known)
    stored, inside = band.stored[coast], cover.inside[coast]
    if min(inside.sum(), (~inside).sum()) < _LEAST_COAST:
        return None
    numbers, counts = np.unique(stored[~inside], return_counts=True)
    commonest = stored == numbers[counts.argmax()]
    clipped = commonest[~inside].mean() >= _BACKGROUND_SHARE and commonest[inside].mean() < 0.5
    return float(numbers[counts.argmax()]) if clipped else None


def spelled_number(number: float) -> str:
    """A stored number as a user would type it."""
    return f"{number:.0f}" if float(number).is_integer() and abs(number) < 1e10 else f"{number:.7g}"
