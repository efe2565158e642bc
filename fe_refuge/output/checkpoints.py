"""Checkpoint files. Each holds one snapshot, and replaces the last only once it is whole."""

import hashlib
import json
import logging
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from fe_refuge.case.case import Case
from fe_refuge.output.arrays_file import write_arrays
from fe_refuge.solver.fingerprint import fingerprint
from fe_refuge.solver.snapshots import Snapshot
from fe_refuge.support.errors import ConvergenceError, InputError, RefugeError
from fe_refuge.support.hdf5 import h5py
from fe_refuge.support.parallel import Comm, even_share, largest, on_root, together

_log = logging.getLogger(__name__)

# A checkpoint of another version is not read: the solve starts afresh.
FORMAT_VERSION = 2
_NAME = re.compile(r"checkpoint-[0-9a-f]{16}\.(h5|[0-9a-f]{8}\.tmp)")


class Checkpoints:
    """Those of one case in one folder. One that fails costs time, and never the answer."""

    def __init__(self, comm: Comm, folder: Path, case: Case) -> None:
        if case.refuge.mesh is not None:
            raise InputError(
                "A checkpoint cannot tell one DOLFINx mesh from another. Write the mesh to an "
                "XDMF file and give that as the refuge's 'file', or leave `checkpoint` out."
            )
        self._comm, self._folder, self._works = comm, folder, True
        self._case = on_root(comm, lambda: fingerprint(case))
        self._paths: set[Path] = set()

    @contextmanager
    def dropped_on_failure(self) -> Iterator[None]:
        """A solve that was refused, or did not converge, would only fail again if resumed."""
        is_new = on_root(self._comm, lambda: not self._folder.exists())
        try:
            yield
        except (InputError, ConvergenceError):
            with suppress(OSError):
                for path in self._paths if self._comm.rank == 0 else ():
                    path.unlink(missing_ok=True)
                if is_new and self._comm.rank == 0:
                    self._folder.rmdir()
            raise

    def read(self, name: str) -> Snapshot | None:
        comm, path = self._comm, self._path(name)
        if not on_root(comm, path.exists):
            return None
        try:
            with together(comm), h5py.File(path, "r", locking=False) as file:
                head = json.loads(file["head"][:].tobytes())
                if head["format_version"] != FORMAT_VERSION:
                    raise ValueError("another version wrote it")
                arrays = {n: file[n][even_share(comm, len(file[n]))] for n in head["sums"]}
            if _sums(comm, arrays) != head["sums"]:
                raise InputError("its numbers have changed")
        except RefugeError as error:
            _log.warning("%s cannot be read (%s), so the solve starts afresh.", path, error)
            return None
        return Snapshot(head["facts"], {name: _widened(each) for name, each in arrays.items()})

    def write(self, name: str, snapshot: Snapshot) -> None:
        if not self._works:
            return
        comm, path = self._comm, self._path(name)
        draft = path.with_suffix(comm.bcast(f".{secrets.token_hex(4)}.tmp"))
        arrays = {name: _narrowed(comm, each) for name, each in snapshot.arrays.items()}
        head = {"format_version": FORMAT_VERSION, "sums": _sums(comm, arrays)}
        text = json.dumps(head | {"facts": snapshot.facts}).encode() if comm.rank == 0 else b""
        try:
            on_root(comm, lambda: _make_room(path))
            write_arrays(comm, draft, arrays | {"head": np.frombuffer(text, np.uint8)})
            on_root(comm, lambda: os.replace(draft, path))
        except RefugeError as error:
            with suppress(OSError):
                draft.unlink()
            self._works = False
            _log.warning("The solve goes on without checkpoints, since one failed (%s).", error)

    def _path(self, name: str) -> Path:
        digest = hashlib.sha256(f"{self._case} {name}".encode()).hexdigest()
        self._paths.add(path := self._folder / f"checkpoint-{digest[:16]}.h5")
        return path


def remove_checkpoints(folder: Path) -> None:
    for path in folder.iterdir():
        if _NAME.fullmatch(path.name):
            path.unlink(missing_ok=True)


def _make_room(path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    for left_by_a_kill in path.parent.glob(f"{path.stem}.*.tmp"):
        left_by_a_kill.unlink(missing_ok=True)


def _narrowed(comm: Comm, values: np.ndarray) -> np.ndarray:
    """In four bytes if that loses nothing, which halves the size of a mesh."""
    with np.errstate(all="ignore"):
        narrow = values.astype(f"{values.dtype.kind}4", order="C")
    return values if largest(comm, np.array([(narrow != values).any()], float)) else narrow


def _widened(values: np.ndarray) -> np.ndarray:
    return values.astype(f"{values.dtype.kind}8", copy=False)


def _sums(comm: Comm, arrays: Mapping[str, np.ndarray]) -> dict[str, int]:
    """Checksums that do not depend on how the rows are split."""
    words = (np.ravel(each).view(np.uint32) for each in arrays.values())
    sums = comm.allreduce(np.array([each.sum(dtype=np.uint64) for each in words], np.uint64))
    return dict(zip(arrays, sums.tolist(), strict=True))
