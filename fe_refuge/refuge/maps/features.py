"""The features of a map file, and the choice of a layer and of features among them."""

import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation

from fe_refuge.refuge.maps.formats import INSIDE
from fe_refuge.support.arrays import Floats
from fe_refuge.support.errors import InputError, suggestion

MAX_TEXT_BYTES = 256 * 2**20
MAX_BINARY_BYTES = 2**30
MAX_NESTING = 64
MAX_VERTICES = 5_000_000

type Selection = Mapping[str, object]
"""For each attribute, the value that a feature must have, or a list of which any will do."""
type RingList = Sequence[Floats]
type Shape = RingList | str
"""A polygon as its rings, the outer one first; or the name of another kind of geometry."""


@dataclass(frozen=True)
class Feature:
    place: str
    """How messages name it, such as "feature 3"."""
    attributes: Mapping[str, object]
    shapes: Sequence[Shape]

    @property
    def polygons(self) -> list[RingList]:
        return [shape for shape in self.shapes if not isinstance(shape, str) and len(shape)]


@dataclass(frozen=True)
class Layer:
    features: Sequence[Feature]
    crs: str | None
    """The coordinate system that the file declares."""
    degrees_by_default: bool = False
    """Whether the format prescribes longitude and latitude where it declares nothing."""
    warnings: tuple[str, ...] = ()


def choose_layer(source: str, names: Collection[str], wanted: str | None) -> str:
    """The layer that the user named, or the only one."""
    if wanted is None and len(names) == 1:
        return next(iter(names))
    if wanted is None:
        raise InputError(
            f"{source} has several layers: {', '.join(list(names)[:30])}. "
            "Name one in `refuge.layer`."
        )
    if wanted not in names:
        raise InputError(
            f"{source} has no layer '{wanted}'. Change or remove `refuge.layer`. "
            + suggestion(wanted, names)
        )
    return wanted


def choose_features(
    source: str, features: Sequence[Feature], select: Selection
) -> tuple[list[Feature], list[str]]:
    """The features that match every attribute in `select`, and warnings of values in vain."""
    chosen, warnings = list(features), []
    for count, (key, wanted) in enumerate(select.items()):
        _check_attribute(source, features, key, "select")
        options = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
        everywhere = [feature.attributes.get(key) for feature in features]
        values = [feature.attributes.get(key) for feature in chosen]
        chosen = [each for each, value in zip(chosen, values, strict=True) if _any(options, value)]
        if not chosen:
            others = " together with the other values" if count else ""
            raise InputError(
                f"{source}: no feature has {key} = {wanted!r}{others}. Change `refuge.select`. "
                + _offer(options[0] if options else "", values)
            )
        warnings += [
            f"{source}: no feature has {key} = {each!r}, which `refuge.select` lists. "
            + _offer(each, everywhere)
            for each in options
            if not any(_same(value, each) for value in everywhere)
        ]
    return chosen, warnings


def region_names(source: str, features: Sequence[Feature], attribute: str) -> list[str]:
    """The region of each feature: its value of `attribute`, as a case file would spell it."""
    _check_attribute(source, features, attribute, "regions")
    return [_region_name(feature.attributes.get(attribute)) for feature in features]


def check_polygons(source: str, features: Sequence[Feature]) -> list[str]:
    """Refuse features with no polygon or too many vertices, and warn of what is no polygon."""
    polygons = [polygon for feature in features for polygon in feature.polygons]
    kinds = Counter(
        shape
        for feature in features
        for shape in feature.shapes or ["empty geometry"]
        if isinstance(shape, str)
    )
    others = ", ".join(f"{count} × {kind}" for kind, count in sorted(kinds.items()))
    if not polygons:
        raise InputError(
            f"{source}: a refuge needs polygons, and there are none"
            + (f", only {others}. " if others else ". ")
            + "Lines and points enclose no area: convert the coast to a polygon "
            "(in QGIS, Lines to Polygons), or choose other features."
        )
    vertices = sum(len(ring) for polygon in polygons for ring in polygon)
    if vertices > MAX_VERTICES:
        raise InputError(
            f"{source} has {vertices:,} vertices, and the limit is {MAX_VERTICES:,}. "
            "Choose fewer features with `refuge.select`, or simplify the coast in a GIS."
        )
    return [f"{source}: what is not a polygon was left out: {others}."] if others else []


def decimal_comma(place: str, sample: str) -> InputError:
    return InputError(
        f"{place}: the coordinates {sample} seem to be written with a decimal comma. "
        "Write them with a decimal point, as in 12.5."
    )


def too_deep(source: str) -> InputError:
    return InputError(
        f"{source} is nested more than {MAX_NESTING} levels deep, which is the limit. "
        "Export the polygons again from a GIS."
    )


def _check_attribute(source: str, features: Sequence[Feature], name: str, key: str) -> None:
    known = dict.fromkeys(each for feature in features for each in feature.attributes)
    if name not in known:
        raise InputError(
            f"{source} has no attribute '{name}'. Change `refuge.{key}`. " + suggestion(name, known)
        )


def _offer(wanted: object, values: Sequence[object]) -> str:
    return suggestion(wanted, sorted({str(value) for value in values if value is not None}))


def _region_name(value: object) -> str:
    """A column of whole numbers comes as floats, with NaN for its blanks, if it has any."""
    if value is None or value != value:
        return INSIDE
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return _plain(str(value)) or INSIDE


def _any(options: Sequence[object], value: object) -> bool:
    return any(_same(value, each) for each in options)


def _same(value: object, wanted: object) -> bool:
    """Formats differ in whether they store a number as text, so 7 matches "7"."""
    if value is None:
        return False
    if isinstance(value, str) and isinstance(wanted, str):
        return _plain(value) == _plain(wanted)
    try:
        return value == wanted or Decimal(str(value)) == Decimal(str(wanted))
    except InvalidOperation:
        return str(value).lower() == str(wanted).lower()


def _plain(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip())
