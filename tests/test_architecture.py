"""Data flows one way: a stage imports only earlier ones."""

import re

import pytest
from cases import ROOT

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


@pytest.mark.parametrize("stage", " ".join(STAGES).split())
def test_a_stage_imports_only_earlier_ones(stage):
    position = next(index for index, names in enumerate(STAGES) if stage in names.split())
    allowed = {stage, *" ".join(STAGES[:position]).split()}
    sources = "".join(path.read_text() for path in (ROOT / "fe_refuge" / stage).rglob("*.py"))
    assert set(re.findall(r"from fe_refuge\.(\w+)", sources)) <= allowed
