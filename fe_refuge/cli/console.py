"""What reaches the terminal. Only rank 0 speaks."""

import json
import logging
import os
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

# Progress appears only once a run has lasted this long, and then at most once a second.
_PATIENCE = 3.0


@dataclass
class Console:
    speaks: bool
    json: bool
    quiet: bool

    def answer(self, record: object, words: str, warnings: Iterable[str]) -> None:
        for warning in warnings:
            self.note(f"warning: {warning}")
        if self.speaks:
            print(
                json.dumps(record, indent=2, allow_nan=False) if self.json else printable(words),
                flush=True,
            )
        self.json = False  # standard output holds one object, whatever happens later

    def note(self, text: str) -> None:
        if self.speaks and not self.quiet:
            print(printable(text), file=sys.stderr, flush=True)

    def error(self, message: str) -> None:
        if self.speaks:
            print(f"error: {printable(message)}", file=sys.stderr, flush=True)
            if self.json:
                print(json.dumps({"status": "error", "message": message}), flush=True)

    def show_progress(self, debug: bool) -> None:
        logger = logging.getLogger("fe_refuge")
        logger.addHandler(logging.NullHandler())  # or Python would print warnings on every rank
        if self.speaks and (debug or not self.quiet):
            logger.setLevel(logging.DEBUG if debug else logging.INFO)
            logger.addHandler(_Progress(0.0 if debug else _PATIENCE))


class _Progress(logging.Handler):
    def __init__(self, patience: float) -> None:
        super().__init__()
        self._start, self._next, self._pause = time.monotonic(), patience, min(patience, 1.0)

    def emit(self, record: logging.LogRecord) -> None:
        elapsed = time.monotonic() - self._start
        if elapsed >= self._next or record.levelno >= logging.WARNING:
            self._next = elapsed + self._pause
            print(f"[{elapsed:5.1f} s] {record.getMessage()}", file=sys.stderr, flush=True)


def printable(text: str) -> str:
    """Names from users' files must not be able to steer the terminal."""
    return "".join(
        each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in text
    )


@contextmanager
def stdout_guarded() -> Iterator[None]:
    """Send whatever plugins and libraries print to standard error, and keep the answer clean."""
    sys.stdout.flush()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(kept, 1)
        os.close(kept)
