"""Packages that pip really installs, into folders that only a subprocess sees."""

import json
import os
import subprocess
import sys
import tomllib

import pytest
from cases import CLEAN_ENVIRONMENT

import fe_refuge
from fe_refuge.plugins.scaffold import new_model

PYTHON = (sys.executable, "-m")
COMMAND = (*PYTHON, "fe_refuge")
CASE = '[model]\nname = "my-model"\n[refuge]\nshape = "interval"\nlength = 6\n'


def run(*command, sites=(), status=0, cwd=None):
    paths = [*map(str, sites), *filter(None, [os.environ.get("PYTHONPATH")])]
    done = subprocess.run(
        command,
        env=CLEAN_ENVIRONMENT | {"PYTHONPATH": os.pathsep.join(paths)},
        cwd=cwd,
        capture_output=True,
        text=True,
        timeout=120,
        check=False,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def install(package):
    site = package.parent / "site"
    offline = ("--no-deps", "--no-build-isolation", "--no-index", "--disable-pip-version-check")
    run(*PYTHON, "pip", "install", *offline, "--target", site, package)
    return site


@pytest.fixture(scope="module")
def package(tmp_path_factory):
    parent = tmp_path_factory.mktemp("an author")
    done = run(*COMMAND, "new-model", "my-model", "--json", cwd=parent)
    return parent / json.loads(done.stdout)["folder"]


@pytest.fixture(scope="module")
def site(package):
    return install(package)


@pytest.fixture(scope="module")
def rival(tmp_path_factory):
    """A package that claims the name `my-model` too, for a module that does not import."""
    folder = new_model("my-model", tmp_path_factory.mktemp("rival"))
    project = folder / "pyproject.toml"
    project.write_text(project.read_text().replace("fe-refuge-model-my-model", "rival"))
    (folder / "fe_refuge_model_my_model.py").write_text("print('noise')\nraise OSError('no data')")
    return install(folder)


def test_a_new_package_asks_no_registry_for_anything(package):
    assert tomllib.loads((package / "pyproject.toml").read_text())["project"]["dependencies"] == []


def test_a_new_model_passes_check_model(site):
    done = run(*COMMAND, "check-model", "my-model", "--set", "b=4", "--json", sites=[site])
    report = json.loads(done.stdout)
    assert report["passed"] and report["scenario"] == "I"
    assert report["states"] == {"stable": [pytest.approx(3)], "unstable": [0]}


def test_a_failed_check_prints_its_report_and_exits_with_2(site):
    done = run(*COMMAND, "check-model", "my-model", "--set", "b=-1", sites=[site], status=2)
    assert "FAILED rates" in done.stdout
    assert done.stderr.count("error:") == 1 and "Traceback" not in done.stderr


def test_a_new_model_passes_its_own_test(package, site):
    assert "1 passed" in run(*PYTHON, "pytest", sites=[site], cwd=package).stdout


def test_a_new_model_solves_on_two_ranks(site, tmp_path):
    case = tmp_path / "case.toml"
    case.write_text(CASE)
    done = run("mpirun", "-n", "2", *COMMAND, "solve", case, "--json", sites=[site])
    same = {"jumps": {"+1": "3*q/(1 + q)", "-1": "q"}}
    alone = fe_refuge.solve(fe_refuge.Case(model=same, refuge=tomllib.loads(CASE)["refuge"]))
    result = json.loads(done.stdout)
    assert result["ranks"] == 2
    assert result["action"] == pytest.approx(alone.action, rel=1e-3) and alone.action > 0


def test_plugins_load_on_first_use_and_without_the_solver(site):
    script = """
import sys, fe_refuge
for name in ("sis", "my-model"):
    fe_refuge.load_model(name)
    print(*(each in sys.modules for each in ("fe_refuge_model_my_model", "dolfinx", "mpi4py")))
"""
    lines = run(sys.executable, "-c", script, sites=[site]).stdout.splitlines()
    assert lines == ["False False False", "True False False"]


def test_a_broken_plugin_warns_while_the_others_work(rival):
    done = run(*COMMAND, "models", "--json", sites=[rival])
    names = [model["name"] for model in json.loads(done.stdout)["models"]]
    assert "sis" in names and "my-model" not in names
    assert all(words in done.stderr for words in ("warning", "'rival'", "no data"))


def test_a_duplicate_name_is_an_error_naming_both_packages(site, rival):
    done = run(*COMMAND, "models", "my-model", sites=[site, rival], status=1)
    assert "'fe-refuge-model-my-model' and 'rival'" in done.stderr


@pytest.mark.parametrize(
    ("name", "words"),
    [
        *((name, "cannot name") for name in ("", "../up", "A b", "2a", "a-", "a\n", "a" * 61)),
        ("sis", "is installed"),
        ("theta_logistic", "is installed"),
        ("taken", "exists already"),
    ],
)
def test_new_model_refuses_and_writes_nothing(name, words, tmp_path):
    (tmp_path / "taken").mkdir()
    with pytest.raises(fe_refuge.InputError, match=words):
        new_model(name, tmp_path)
    assert list(tmp_path.rglob("*")) == [tmp_path / "taken"]


def test_new_model_refuses_a_file_as_its_parent(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(fe_refuge.InputError, match="cannot be made"):
        new_model("fresh", tmp_path / "file")
