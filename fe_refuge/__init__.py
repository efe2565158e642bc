"""How long a population in a refuge survives its own random births and deaths.

Names are imported on first use, so that defining a `Model` loads neither DOLFINx nor MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fe_refuge.model.model import Model as Model

_HOMES = {
    "Model": "model.model",
    "Case": "case.case",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fe_refuge' has no attribute '{name}'")
    return getattr(import_module(f"fe_refuge.{_HOMES[name]}"), name)
