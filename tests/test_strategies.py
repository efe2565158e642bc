"""Fall-backs are tried in order, and none hides a fault of the input."""

import pytest

from fe_refuge import ConvergenceError, InputError
from fe_refuge.support.strategies import first_success


def failing(error):
    def attempt():
        raise error

    return attempt


def test_the_first_that_converges_answers(caplog):
    strategies = [("a", failing(ConvergenceError("It stalled."))), ("b", lambda: 2), ("c", None)]
    with caplog.at_level("INFO", "fe_refuge"):
        assert first_success(strategies) == 2
    assert caplog.messages == ["It stalled. Trying b."]


def test_the_last_error_is_raised_with_the_earlier_reasons():
    errors = [ConvergenceError("It stalled."), ConvergenceError("Raise the tolerance.")]
    with pytest.raises(ConvergenceError) as caught:
        first_success(zip("ab", map(failing, errors), strict=True))
    assert str(caught.value) == "Raise the tolerance."
    assert caught.value.__notes__ == ["Tried a: It stalled."]


def test_a_fault_of_the_input_is_not_passed_over():
    with pytest.raises(InputError):
        first_success([("a", failing(InputError("A rate is negative."))), ("b", lambda: 2)])
