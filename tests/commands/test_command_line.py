import json
import sys

import pytest
from cases import ROOT, command, launch

DISC = ROOT / "mpi_examples" / "disc.toml"


def test_the_main_job_on_two_ranks(tmp_path):
    done = command(
        "solve", DISC, "--out", tmp_path, "--json", "--set", "model.capacity=100", ranks=2
    )
    answer = json.loads(done.stdout)
    assert (done.returncode, answer["status"], answer["ranks"]) == (0, "converged", 2)
    assert answer["exponent"] == pytest.approx(482.65575, rel=1e-3)
    assert {"result.json", "steady.pvd", "instanton.pvd"} <= {
        path.name for path in tmp_path.iterdir()
    }


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--set", "refuge.radus=1"], 2, "Did you mean 'radius'"),
        (["--set", "refuge={file='none.msh'}"], 2, "no such file"),
        (["--set", "model.parameters.R0=sqrt(x - 4)"], 2, "finite throughout"),
        (["--out", DISC / "below"], 2, "cannot be written"),
        (["--set", "solver.tolerance=1e-15"], 3, "Raise solver.tolerance"),
        (["--frmat"], 2, "unrecognized"),
    ],
)
def test_a_failure_is_one_message_on_two_ranks(arguments, status, words):
    done = command("solve", DISC, "--json", *arguments, ranks=2)
    assert done.returncode == status
    assert done.stderr.count(words) == 1
    assert "Traceback" not in done.stderr
    assert words in json.loads(done.stdout)["message"]


def test_a_launcher_of_another_mpi_is_noticed():
    done = command("solve", DISC, env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert (done.returncode, done.stdout) == (1, "")
    assert "each thinks it is alone" in done.stderr


@pytest.mark.parametrize("arguments", [["--help"], ["solve", DISC, "--set", "refuge.radus=1"]])
def test_help_and_typos_need_no_heavy_imports(arguments):
    imports = launch(sys.executable, "-X", "importtime", "-m", "fe_refuge", *arguments).stderr
    assert "fe_refuge.cli.parser" in imports
    assert not any(f" {name}\n" in imports for name in ("dolfinx", "sympy"))


def test_models_are_listed_with_their_package():
    listed = {
        each["name"]: each for each in json.loads(command("models", "--json").stdout)["models"]
    }
    assert (listed["sis"]["parameters"], listed["sis"]["package"]) == ({"R0": 2}, "fe-refuge")


def test_run_says_what_to_install(tmp_path):
    for name in ("run", "requirements.txt", "pyproject.toml"):
        (tmp_path / name).write_bytes((ROOT / name).read_bytes())
    done = launch("bash", tmp_path / "run", "true", env={"FE_REFUGE_PYTHON": "/bin/false"})
    assert (done.returncode, done.stdout) == (1, "")
    assert "Python 3.12" in done.stderr
