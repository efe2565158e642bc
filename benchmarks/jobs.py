"""Jobs in processes of their own. Import this before anything that starts MPI."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

# Once MPI has started here, the environment holds an identity that no other job may inherit.
ENVIRONMENT = dict(os.environ)
HERE = Path(__file__).parent


def run(*command: object) -> str:
    return subprocess.run(
        list(map(str, command)), check=True, capture_output=True, text=True, env=ENVIRONMENT
    ).stdout


def on_ranks(ranks: int, script: object, *arguments: object) -> dict[str, Any]:
    """The JSON that a script prints."""
    return json.loads(
        run("mpirun", "-n", ranks, sys.executable, "-m", "mpi4py", script, *arguments)
    )


def job(model: str, dimension: int, cells: int, *options: str, ranks: int = 1) -> dict[str, Any]:
    return on_ranks(ranks, HERE / "one_solve.py", model, dimension, cells, *options)
