"""The base of every table of a case: immutable, strict, and with errors in plain words."""

from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError

from fe_refuge.support.errors import InputError, suggestion

# Beyond these, squares and volumes leave the range of a float.
SMALLEST, LARGEST = 1e-60, 1e60


class KeyedError(InputError):
    """A fault in the value under a dotted `key`."""

    def __init__(self, cause: str, key: str = "") -> None:
        super().__init__(f"{key}: {cause}" if key else cause)
        self.cause, self.key = cause, key


class Table(BaseModel):
    """A table of the case file."""

    model_config = ConfigDict(frozen=True, extra="forbid", populate_by_name=True)
    python_only: ClassVar[tuple[str, ...]] = ()
    """Keys whose values are Python objects, which no case file can hold."""

    def __init__(self, /, **values: Any) -> None:
        keys = self.keys_and_names()
        known = [key for key in keys if key not in self.python_only]
        for key in values:
            if key not in keys and key not in keys.values():
                raise KeyedError(f"unknown key. {suggestion(key, known)}", key)
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise _in_words(error.errors()[0]) from None

    @classmethod
    def keys_and_names(cls) -> dict[str, str]:
        """Each key of the case file, with the name of its attribute."""
        return {field.alias or name: name for name, field in cls.model_fields.items()}

    def given(self) -> dict[str, Any]:
        """The keys that were set, with their values."""
        names = self.keys_and_names().items()
        return {key: getattr(self, name) for key, name in names if name in self.model_fields_set}


def _in_words(fault: Mapping[str, Any]) -> KeyedError:
    keys = [str(each) for each in fault["loc"]]
    inner = fault.get("ctx", {}).get("error")
    if isinstance(inner, KeyedError):
        return KeyedError(inner.cause, ".".join(filter(None, [*keys, inner.key])))
    if inner is not None:
        cause = str(inner)
    elif fault["type"] == "missing":
        cause = "this is missing. Add it."
    elif fault["type"] in ("model_type", "dict_type"):
        cause = f"must be a table of keys and values, not {shown(fault['input'])}."
    else:
        cause = f"{fault['msg'].replace('Input should', 'must')}, not {shown(fault['input'])}."
    return KeyedError(cause, ".".join(keys))


def shown(value: object) -> str:
    """A user's value, short enough for a message."""
    text = repr(value)
    return text if len(text) < 60 else text[:57] + "..."


def finite(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        hint = " Write it without quotes or units, with a decimal point."
        raise InputError(f"must be a number, not {shown(value)}.{hint * isinstance(value, str)}")
    if not -LARGEST <= value <= LARGEST:  # type: ignore[operator]
        raise InputError(f"must be a finite number up to {LARGEST:g} in size, not {shown(value)}.")
    return float(value)


def positive(value: object) -> float:
    number = finite(value)
    if number <= 0:
        raise InputError(f"must be greater than zero, not {number:g}.")
    if number < SMALLEST:
        raise InputError(f"must be at least {SMALLEST:g}, not {number:g}. Use other units.")
    return number


def count(value: object) -> int:
    number = positive(value)
    if not number.is_integer():
        raise InputError(f"must be a whole number, not {number:g}.")
    return int(number)


def one_of(*choices: str) -> BeforeValidator:
    def check(value: object) -> object:
        if not isinstance(value, str) or value not in choices:
            raise InputError(f"{shown(value)} is not a choice. {suggestion(value, choices)}")
        return value

    return BeforeValidator(check)


Finite = Annotated[float, BeforeValidator(finite)]
Positive = Annotated[float, BeforeValidator(positive)]
Count = Annotated[int, BeforeValidator(count)]
