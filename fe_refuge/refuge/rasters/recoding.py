"""From the number in a pixel to the value of a parameter: `formula` and `classes`."""

import numpy as np

from fe_refuge.case.expression import values_of
from fe_refuge.case.pixels import OTHER, VALUE
from fe_refuge.case.species import Habitat
from fe_refuge.refuge.rasters.bands import Band, equal
from fe_refuge.support.arrays import Floats

_BATCH = 2**18


def recoded(band: Band, habitat: Habitat) -> Floats:
    """The value in every pixel. It is not finite where the case gives none."""
    stored = band.stored
    if stored.dtype.kind in "iu" and stored.itemsize <= 2:  # few numbers can occur: look them up
        unsigned = np.dtype(f"u{stored.itemsize}")
        possible = np.arange(2 ** (8 * stored.itemsize), dtype=unsigned).view(stored.dtype)
        return _applied(habitat, band.scaled(possible))[stored.view(unsigned)]
    values = np.empty(stored.shape)
    rows = max(1, _BATCH // stored.shape[1])
    for start in range(0, len(stored), rows):
        values[start : start + rows] = _applied(habitat, band.scaled(stored[start : start + rows]))
    return values


def class_codes(habitat: Habitat) -> dict[float, float]:
    """The classes that the case lists by number, with their values."""
    return {float(code): value for code, value in (habitat.classes or {}).items() if code != OTHER}


def _applied(habitat: Habitat, numbers: Floats) -> Floats:
    if habitat.formula is not None:
        return values_of(habitat.formula, {VALUE: numbers})
    if habitat.classes is None:
        return numbers
    values = np.full(numbers.shape, habitat.classes.get(OTHER, np.nan))
    for code, value in class_codes(habitat).items():
        values[equal(numbers, code)] = value
    return values
