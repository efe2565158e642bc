"""Every sh and python snippet of the manual runs, in order, and so do the examples."""

import json
import re
import shutil
import sys

import numpy as np
import pytest
from cases import ROOT, command, launch

import fe_refuge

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


@pytest.mark.parametrize(
    ("page", "changes"), [("README.md", {}), ("docs/tutorial.md", {"refuge.spacing": 3})]
)
def test_direct_runs_confirm_the_years_that_a_page_shows(page, changes, tmp_path):
    blocks = {language: text for language, _, text in BLOCK.findall((ROOT / page).read_text())}
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    (tmp_path / "case.toml").write_text(blocks["toml"])
    case = fe_refuge.load_case(tmp_path / "case.toml", changes | {"model.horizon": 100})
    ranges = re.findall(r"\(([\d.]+)%? to ([\d.]+)%?\)", blocks["text"])
    found, runs = fe_refuge.lifetime(case), fe_refuge.simulate(case, runs=150, seed=1)
    assert re.sub(r"[\d.]+", "", blocks["text"]) in re.sub(r"[\d.]+", "", str(found))
    assert f"about {found.individuals:.0f} " in blocks["text"]
    for answer in (found, runs):
        shown = {
            "log_extinction_probability": np.log(np.array(ranges[0], float) / 100),
            "log_mean_time": np.log(np.array(ranges[1], float)),
        }
        for key, (low, high) in shown.items():
            error = np.hypot((high - low) / 4, getattr(answer, f"{key}_error"))
            assert getattr(answer, key) == pytest.approx((low + high) / 2, abs=3 * error)


def test_the_readme_shows_the_file_that_it_runs():
    ((_, _, text), *_) = (b for b in BLOCK.findall((ROOT / "README.md").read_text()) if b[1])
    assert text in (ROOT / "mpi_examples" / "reserve.toml").read_text()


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
