"""Data flows one way: a stage imports only earlier ones."""

import re

import pytest
from cases import ROOT

import fe_refuge

PACKAGE = ROOT / "fe_refuge"
STAGES = [
    "support",
    "case",
    "model refuge",
    "mesh",
    "discretisation",
    "hamiltonian",
    "deterministic",
    "instanton",
    "stochastic",
    "result",
    "solver",
    "times",
    "output",
    "analyses",
    "plugins",
    "cli",
]


def imported(folder, package):
    """The modules and folders of `package` that the files in `folder` import from."""
    sources = "".join(path.read_text() for path in (PACKAGE / folder).rglob("*.py"))
    return set(re.findall(rf"from {re.escape(package)}\.(\w+)", sources))


@pytest.mark.parametrize("stage", " ".join(STAGES).split())
def test_a_stage_imports_only_earlier_ones(stage):
    position = next(index for index, names in enumerate(STAGES) if stage in names.split())
    allowed = {stage, *" ".join(STAGES[:position]).split()}
    assert imported(stage, "fe_refuge") <= allowed


@pytest.mark.parametrize(
    ("stage", "order"),
    [("instanton", "newton sweeps routes prefactor"), ("stochastic", "master sampling")],
)
def test_a_folder_of_a_stage_imports_only_earlier_ones(stage, order):
    folders = order.split()
    assert set(folders) == {p.parent.name for p in (PACKAGE / stage).glob("*/__init__.py")}
    for index, folder in enumerate(folders):
        assert not imported(f"{stage}/{folder}", f"fe_refuge.{stage}") & set(folders[index + 1 :])


def test_answers_import_nothing_that_computes():
    assert imported("result", "fe_refuge") == {"result", "support"}


def test_each_analysis_is_defined_in_the_file_of_its_name():
    files = {path.stem for path in (PACKAGE / "analyses").glob("[!_]*.py")}
    functions = {name for name in fe_refuge.__all__ if name.islower()}
    assert functions - files == {"check_model", "load_case", "load_model"}
    for name in files:
        assert getattr(fe_refuge, name).__module__ == f"fe_refuge.analyses.{name}"
