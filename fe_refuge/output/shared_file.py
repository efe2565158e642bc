"""One file that all ranks write at once, each its own byte ranges."""

import os
from collections.abc import Iterable
from pathlib import Path

from fe_refuge.support.parallel import Comm, together


def write_ranges(comm: Comm, path: Path, ranges: Iterable[tuple[int, bytes]]) -> None:
    """Put each piece of bytes at its offset, and see it reach the disk. Collective."""
    with together(comm):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
        try:
            for offset, data in ranges:
                done, view = 0, memoryview(data)
                while done < len(data):
                    done += os.pwrite(descriptor, view[done:], offset + done)
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
