"""What reaches the terminal. Only rank 0 speaks."""

import json
import logging
import os
import subprocess
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

# Progress appears only once a run has lasted this long, and then at most once a second.
_PATIENCE = 3.0
_SILENCE = 7.0  # seconds, after which the last step is told again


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

    @contextmanager
    def showing_progress(self, debug: bool) -> Iterator[None]:
        logger = logging.getLogger("fe_refuge")
        logger.addHandler(logging.NullHandler())  # or Python would print warnings on every rank
        if not self.speaks or (self.quiet and not debug):
            yield
            return
        logger.setLevel(logging.DEBUG if debug else logging.INFO)
        logger.addHandler(handler := _Progress(self, 0.0 if debug else _PATIENCE))
        try:
            yield
        finally:
            logger.removeHandler(handler)
            handler.close()


class _Progress(logging.Handler):
    def __init__(self, console: Console, patience: float) -> None:
        super().__init__()
        self._start, self._next, self._pause = time.monotonic(), patience, min(patience, 1.0)
        self._console, self._heartbeat = console, _heartbeat(self._start)

    def emit(self, record: logging.LogRecord) -> None:
        if not self._console.speaks:  # MPI has told that this is not rank 0 after all
            self.close()
            return
        elapsed, text = time.monotonic() - self._start, printable(record.getMessage())
        if shown := elapsed >= self._next or record.levelno >= logging.WARNING:
            self._next = elapsed + self._pause
            print(f"[{elapsed:5.1f} s] {text}", file=sys.stderr, flush=True)
        if self._heartbeat and self._heartbeat.stdin and record.levelno == logging.INFO:
            with suppress(OSError):
                self._heartbeat.stdin.write(f"{shown:d}{text.partition('\n')[0]}\n".encode())

    def close(self) -> None:
        if self._heartbeat:
            with self._heartbeat:
                self._heartbeat.kill()
        self._heartbeat = None
        super().close()


def _heartbeat(start: float) -> subprocess.Popen[bytes] | None:
    """It ends with its input, so also if this process is killed."""
    script = Path(__file__).with_name("heartbeat.py")
    with suppress(OSError):
        return subprocess.Popen(
            [sys.executable, "-I", "-S", script, str(_SILENCE), str(start)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
        )
    return None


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
