"""Reads a habitat from a raster: a value for every pixel that the refuge covers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fe_refuge.case.pixels import OTHER
from fe_refuge.case.species import Habitat
from fe_refuge.refuge.maps.libraries import shapely
from fe_refuge.refuge.maps.projection import Projection
from fe_refuge.refuge.rasters import gaps
from fe_refuge.refuge.rasters.bands import Band, choose_band, equal, read_band
from fe_refuge.refuge.rasters.footprint import Footprint, footprint
from fe_refuge.refuge.rasters.marks import Marks, background, find_marks, spelled_number
from fe_refuge.refuge.rasters.opening import open_raster
from fe_refuge.refuge.rasters.pixels import Grid, place_grid, window_over
from fe_refuge.refuge.rasters.raster import Raster
from fe_refuge.refuge.rasters.recoding import class_codes, recoded
from fe_refuge.support.arrays import Flags, Floats
from fe_refuge.support.errors import InputError

_NEARBY = 3.0
"""In pixels: a spit or an islet that borrows its value from farther away gets a warning."""
_GAP_REMEDY = (
    "Give them a value with `fill`, fill the gaps (in QGIS, Fill NoData), or cut them out of the "
    "refuge."
)


@dataclass(frozen=True)
class _Window:
    """The pixels around a refuge, as the file has them."""

    source: str
    grid: Grid
    band: Band
    cover: Footprint

    def where(self, pixels: Flags) -> str:
        return self.grid.describe(gaps.listed(pixels), " of the refuge")


def read_raster(
    habitat: Habitat, projection: Projection | None, polygons: Any, positive: bool = False
) -> Raster:
    """The habitat on a refuge, which is given as shapely `polygons`.

    With no `projection`, the refuge's x and y are the raster's own coordinates.
    """
    polygons = shapely.get_parts(polygons)
    box = shapely.total_bounds(polygons).reshape(2, 2)
    window = _read_window(habitat, projection, polygons, box)
    values = recoded(window.band, habitat)
    marks = _undeclared(window, habitat)
    known = _known(window, marks, habitat)
    known &= ~_unfit(window, habitat, values, known, positive)
    used, doubts = _complete(window, habitat, marks, values, known)
    low = float(values.min(where=used, initial=np.inf))
    high = float(values.max(where=used, initial=-np.inf))
    values[~known & ~used] = 0
    used[*gaps.continuing(values, used, known).T] = True
    values[~used] = 0
    suspicions = _suspicions(window, marks)
    warnings = (*suspicions, *_overhang(window), *_idle_classes(window, habitat), *doubts)
    size = window.grid.pixel_size(box.mean(axis=0))
    return Raster(window.source, values, used, window.grid, size, low, high, warnings, suspicions)


def _read_window(
    habitat: Habitat, projection: Projection | None, polygons: Any, box: Floats
) -> _Window:
    assert habitat.raster is not None
    source = str(habitat.raster)
    with open_raster(habitat.raster, habitat.variable) as dataset:
        choose_band(source, dataset, habitat.band)  # a fault here is the first to mend
        grid = place_grid(source, dataset, habitat.crs, projection, box.mean(axis=0))
        columns, rows = window_over(source, grid, box, dataset)
        turn = grid.columns_in_turn(dataset.width)
        band = read_band(source, dataset, habitat, columns, rows, turn)
    grid = replace(grid, corner=(columns.start, rows.start))
    return _Window(source, grid, band, footprint(source, grid, band.stored.shape, polygons))


def _undeclared(window: _Window, habitat: Habitat) -> Marks:
    """A number that the case lists as a class is meant."""
    if habitat.nodata == ():
        return Marks()
    band, codes = window.band, class_codes(habitat)
    marks = find_marks(band.stored[window.cover.covered & band.known])

    def unlisted(numbers: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(each for each in numbers if each * band.scale + band.offset not in codes)

    return replace(marks, sure=unlisted(marks.sure), doubtful=unlisted(marks.doubtful))


def _known(window: _Window, marks: Marks, habitat: Habitat) -> Flags:
    """The pixels that have data. Outside the refuge, a mere suspicion is enough to drop one."""
    band, known = window.band, window.band.known.copy()
    for mark in marks.sure:
        known &= ~equal(band.stored, mark)
    filler = None if habitat.nodata == () else background(band, window.cover)
    for mark in (*marks.doubtful, *(() if filler is None else (filler,))):
        known &= window.cover.inside | ~equal(band.stored, mark)
    return known


def _unfit(
    window: _Window, habitat: Habitat, values: Floats, known: Flags, positive: bool
) -> Flags:
    """The pixels whose numbers give no valid value. Inside the refuge, that is an error."""
    unfit = ~np.isfinite(values) | (values <= 0 if positive else False)
    faulty = unfit & known & window.cover.inside
    if not faulty.any() and not (known & ~unfit & window.cover.covered).any():
        faulty = unfit & known & window.cover.covered  # the refuge holds no pixel's centre
    if not faulty.any():
        return unfit
    numbers, value = window.band.scaled(window.band.stored[faulty]), values[faulty][0]
    if habitat.classes is not None and np.isnan(values[faulty]).any():
        faulty &= np.isnan(values)
        codes = np.unique(window.band.scaled(window.band.stored[faulty]))
        listed = ", ".join(map(spelled_number, codes[:12])) + ", ..." * (len(codes) > 12)
        raise InputError(
            f"{window.source} has classes that `classes` does not list ({listed}) in "
            f"{window.where(faulty)}. Add them, or give all the rest one value with `{OTHER}`."
        )
    raise InputError(
        f"{window.source} gives no valid value in {window.where(faulty)}. Its number "
        f"{spelled_number(numbers[0])} there gives {value:.4g}, and the value must be "
        f"{'positive and ' * positive}finite throughout the refuge. Change it with `formula` or "
        "`classes`, or declare that number as `nodata`."
    )


def _complete(
    window: _Window, habitat: Habitat, marks: Marks, values: Floats, known: Flags
) -> tuple[Flags, list[str]]:
    """Fill the gaps in `values`. Gives the pixels that now have one, and warnings."""
    cover = window.cover
    covered = cover.covered
    missing, good = covered & ~known, covered & known
    if not missing.any():
        return covered, []
    # Clipping leaves gaps only where the coast runs, and next to data.
    holes = missing & cover.inside & ~(cover.coast & gaps.grown(good)) if good.any() else missing
    if holes.any():
        _refuse_marks(window, marks, holes)
        if habitat.fill is None:
            raise InputError(f"{window.source} has no data in {window.where(holes)}. {_GAP_REMEDY}")
        # The coastal pixels of a lake that meets the coast are lake too.
        holes |= missing & cover.inside & gaps.grown(holes)
        values[holes] = habitat.fill
    pixels = gaps.listed(missing & ~holes)
    if not len(pixels):
        return covered, []
    values[*pixels.T], distances = gaps.nearest(values, good | holes, pixels.astype(float))
    guessed = pixels[cover.inside[*pixels.T] | (distances > _NEARBY)]
    if not len(guessed):
        return covered, []
    where = window.grid.describe(guessed, " on the coast")
    named = "".join(f" (or {spelled_number(mark)})" for mark in marks.sure)
    return covered, [
        f"{window.source} has no data{named} in {where}. "
        f"They take the nearest values, from up to {max(distances.max(), 1):.2g} pixels away."
    ]


def _refuse_marks(window: _Window, marks: Marks, holes: Flags) -> None:
    for mark in marks.sure:
        if (marked := holes & window.band.known & equal(window.band.stored, mark)).any():
            raise InputError(
                f"{_found(window, marks, mark, marked)} If it does, add nodata = "
                f"{spelled_number(mark)} and give those pixels a value with `fill`, or cut them "
                "out of the refuge. If it is a true value, add nodata = []."
            )


def _found(window: _Window, marks: Marks, mark: float, marked: Flags) -> str:
    span = "hold " + " to ".join(dict.fromkeys(map(spelled_number, (marks.low, marks.high))))
    reason = "It" if np.isnan(marks.low) else f"The others {span}, so it"
    if marks.smeared:
        reason = f"Most others {span}, and some lie between, as resampling would leave them. It"
    return (
        f"{window.source} holds {spelled_number(mark)} in {window.where(marked)}. {reason} seems "
        "to mean no data, though the file does not say so."
    )


def _suspicions(window: _Window, marks: Marks) -> tuple[str, ...]:
    band, doubts = window.band, []
    for mark in marks.doubtful:
        if (marked := window.cover.inside & band.known & equal(band.stored, mark)).any():
            doubts.append(
                f"{_found(window, marks, mark, marked)} It was taken as a true value. Add nodata = "
                f"{spelled_number(mark)} if it is not, or nodata = [] if it is."
            )
    return tuple(doubts)


def _overhang(window: _Window) -> list[str]:
    # Cropping to the nearest edge of a pixel leaves half of one at most.
    if window.cover.overhang <= 0.5:
        return []
    return [
        f"{window.source}: the refuge reaches {window.cover.overhang:.2g} pixels beyond the "
        "raster, where it takes the values of the last ones."
    ]


def _idle_classes(window: _Window, habitat: Habitat) -> list[str]:
    """With `other`, the codes of another legend would pass unseen."""
    if not (codes := class_codes(habitat)) or OTHER not in (habitat.classes or {}):
        return []
    band = window.band
    numbers = band.scaled(np.unique(band.stored[window.cover.covered & band.known]))
    fractions = numbers[numbers != np.rint(numbers)]
    if len(fractions) and all(code.is_integer() for code in codes):
        return [
            f"{window.source} holds numbers such as {fractions[0]:.6g}, which count as `{OTHER}`. "
            "If it was resampled, do that again by nearest neighbour, which keeps the classes."
        ]
    if any(equal(numbers, code).any() for code in codes):
        return []
    return [
        f"{window.source} has none of the listed `classes` in the refuge, so all of it counts as "
        f"`{OTHER}`. It holds {', '.join(map(spelled_number, numbers[:12]))}."
    ]
