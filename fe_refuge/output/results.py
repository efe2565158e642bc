"""The answers as users get them: they print as words, and save themselves."""

from dataclasses import fields
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any, get_type_hints

from pydantic import TypeAdapter, ValidationError

from fe_refuge.mesh.exporting import function_on, function_space
from fe_refuge.output import folder
from fe_refuge.output.words import summary
from fe_refuge.result.answer import Answer
from fe_refuge.result.inspection import Inventory
from fe_refuge.result.noiseless import States, Threshold, Trajectory
from fe_refuge.result.nucleation import NucleationTheory
from fe_refuge.result.risk import MasterSolution, Outlook, Runs
from fe_refuge.result.scan import Rows
from fe_refuge.result.solution import Solution
from fe_refuge.support.errors import InputError, suggestion
from fe_refuge.support.parallel import Comm, on_root


class Saveable(Answer):
    def save(self, path: str | PathLike[str], format: str = "pvd") -> None:
        """Write result.json and ParaView files ("pvd" or "xdmf") into a folder. Collective."""
        folder.save(self, Path(path), format)

    def function(self, name: str = "density") -> Any:
        """One of `fields.steady` as a `dolfinx.fem.Function`. All share a mesh. Collective."""
        if self.fields is None or self.fields.names is not None:
            raise InputError("This answer has no mesh. On sites, take values from `fields.steady`.")
        if name not in (known := self.fields.steady):
            raise InputError(f"There is no field '{name}'. {suggestion(name, known)}")
        return function_on(self._function_space, name, known[name])

    @cached_property
    def _function_space(self) -> Any:
        assert self.fields is not None
        return function_space(
            self.comm, self.fields.dimension, self.fields.points, self.fields.cells
        )

    def __str__(self) -> str:
        return summary(self)


class Result(Solution, Saveable):
    """What `solve` returns."""


class SteadyStates(States, Saveable):
    """What `steady_states` returns."""


class CriticalSize(Threshold, Saveable):
    """What `critical_size` returns."""


class Evolution(Trajectory, Saveable):
    """What `evolve` returns."""


class Nucleation(NucleationTheory, Saveable):
    """What `nucleation` returns."""


class Lifetime(Outlook, Saveable):
    """What `lifetime` returns."""


class Exact(MasterSolution, Saveable):
    """What `exact` returns."""


class Simulation(Runs, Saveable):
    """What `simulate` returns."""


class Scan(Rows, Saveable):
    """What `scan` returns."""


class MeshSummary(Inventory, Saveable):
    """What `inspect_mesh` returns."""


def load(path: Path, comm: Comm) -> Any:
    """The answer stored in a folder, with its fields dealt out evenly over the ranks."""
    path = path.parent if path.name == folder.RECORD else path
    record = on_root(comm, lambda: folder.read_record(path))
    kinds = {kind.command: kind for kind in Saveable.__subclasses__()}
    try:
        kind = kinds[record["command"]]
        types = get_type_hints(kind)
        names = [each.name for each in fields(kind) if each.repr and each.name in record]
        values = {name: TypeAdapter(types[name]).validate_python(record[name]) for name in names}
        stored = None
        if record["fields"] is not None:
            from fe_refuge.output.stored_fields import read_fields

            stored = read_fields(comm, folder.bulk_folder(path, record), record["fields"])
        return kind(**values, case=record["case"], comm=comm, make_fields=lambda: stored)
    except (KeyError, TypeError, AttributeError, ValidationError) as error:
        raise InputError(
            f"{path / folder.RECORD} is damaged ({type(error).__name__}). Copy it again, or "
            "solve again."
        ) from error
