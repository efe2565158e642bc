"""Installed models, found through the entry-point group `fe_refuge.models`."""

from dataclasses import dataclass
from importlib.metadata import EntryPoint, entry_points

from fe_refuge.model.model import Model
from fe_refuge.support.errors import InputError, MachineError, RefugeError, suggestion

GROUP = "fe_refuge.models"


@dataclass(frozen=True)
class Plugin:
    """An installed model, with its name and the package that brings it."""

    name: str
    package: str
    model: Model


def load_plugin(name: str) -> Plugin:
    """The model called `name`. No other plugin is imported."""
    points = _entry_points()
    if name not in points:
        raise InputError(f"No model named '{name}' is installed. {suggestion(name, points)}")
    _refuse_duplicates(points[name])
    return _load(points[name][0])


def load_model(name: str) -> Model:
    """The installed model called `name`."""
    return load_plugin(name).model


def load_all() -> tuple[list[Plugin], list[str]]:
    """Every installed model that works, and a warning for each that does not."""
    plugins, warnings = [], []
    for claims in _entry_points().values():
        _refuse_duplicates(claims)
        try:
            plugins.append(_load(claims[0]))
        except RefugeError as error:
            warnings.append(str(error))
    return plugins, warnings


def _entry_points() -> dict[str, list[EntryPoint]]:
    points: dict[str, list[EntryPoint]] = {}
    for point in sorted(entry_points(group=GROUP), key=lambda point: point.name):
        points.setdefault(point.name, []).append(point)
    return points


def _package(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module


def _refuse_duplicates(claims: list[EntryPoint]) -> None:
    if len(claims) > 1:
        packages = " and ".join(sorted(f"'{_package(point)}'" for point in claims))
        raise MachineError(
            f"The model name '{claims[0].name}' is claimed by the packages {packages}. "
            "Uninstall one, or rename its entry point."
        )


def _load(point: EntryPoint) -> Plugin:
    try:
        model = point.load()
        if not isinstance(model, Model):
            raise TypeError(f"{point.value} is a {type(model).__name__}, not a fe_refuge.Model")
    except (Exception, SystemExit) as error:  # a stranger's code may raise anything
        raise MachineError(
            f"The model '{point.name}' of the package '{_package(point)}' is broken "
            f"({type(error).__name__}: {error}). Mend or uninstall that package."
        ) from error
    return Plugin(point.name, _package(point), model)
