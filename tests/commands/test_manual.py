"""Every sh and python snippet of the manual runs, in order, and so do the examples."""

import json
import re
import shutil
import sys

import pytest
from cases import ROOT, command, launch

BLOCK = re.compile(r"^```(\w+)(?: file=(\S+))?\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in sorted((ROOT / "docs").glob("*.md"))
    if re.search("```(sh|python)\n", page.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run(page, tmp_path):
    for folder in ("meshes", "mpi_examples"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for language, name, text in BLOCK.findall(page.read_text()):
        if name:
            (tmp_path / name).write_text(text)
        elif language in ("sh", "python"):
            runner = ("bash", "-ec") if language == "sh" else (sys.executable, "-c")
            done = launch(*runner, text.replace("./run ", ""), cwd=tmp_path)
            assert done.returncode == 0, f"{text}\n{done.stderr}"


def test_the_readme_shows_what_its_case_prints(tmp_path):
    blocks = {
        language: text for language, _, text in BLOCK.findall((ROOT / "README.md").read_text())
    }
    assert blocks["toml"] in (ROOT / "mpi_examples" / "disc.toml").read_text()
    assert blocks["text"] in command("solve", ROOT / "mpi_examples" / "disc.toml").stdout


@pytest.mark.parametrize("name", ["valley", "lake"])
def test_examples_converge(name):
    answer = json.loads(command("solve", ROOT / "mpi_examples" / f"{name}.toml", "--json").stdout)
    assert 0 < answer["action_error"] < 1e-3 * answer["action"]


def test_a_script_passes_its_own_mesh_on_two_ranks(tmp_path):
    done = launch(
        sys.executable, "-m", "mpi4py", ROOT / "mpi_examples" / "own_mesh.py", tmp_path, ranks=2
    )
    assert done.returncode == 0, done.stderr
    # With its cliff as a mirror, the field is half of a rectangle of 8 by 6.
    assert json.loads((tmp_path / "result.json").read_text())["action"] == pytest.approx(
        4.6586607 / 2, rel=1e-3
    )
