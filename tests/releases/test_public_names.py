"""A script written for the first release still runs, and is told what that release told it."""

import json
import sys
from pathlib import Path

import pytest
from cases import launch

HERE = Path(__file__).parent
# These tell how an answer was reached, or are random, or are prose. Only their types must last.
FREE = {
    *("seconds", "unknowns", "convergence", "cells", "quality", "version", "warnings"),
    *("action_error", "scale_error", "truncation_error", "standard_error", "marginals"),
    *(
        "mean_time",
        "events",
        "times",
        "message",
        "detail",
        "no_prefactor",
        "extinction_probability",
    ),
}


def agrees(old, new):
    """Both releases meet a tolerance of 1e-3."""
    return new == (pytest.approx(old, rel=2e-3, abs=1e-6) if isinstance(old, float) else old)


def differences(old, new, path="", free=False):
    """Where `new` lacks or contradicts something of `old`. It may have more keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        for key, each in old.items():
            if key in new:
                yield from differences(each, new[key], f"{path}/{key}", free or key in FREE)
            else:
                yield f"{path}/{key} is missing"
    elif path.endswith("/regions"):  # a release may name more of them
        yield from (f"{path} lacks {each}" for each in old if each not in new)
    elif isinstance(old, list) and isinstance(new, list) and (free or len(old) == len(new)):
        for index, pair in enumerate(zip(old, new, strict=False)):
            yield from differences(*pair, f"{path}/{index}", free)
    elif not (type(new) is type(old) if free else agrees(old, new)):
        yield f"{path} was {old!r}, and is {new!r}"


def test_every_public_name_of_the_first_release_means_what_it_did(tmp_path):
    for module in ("gmsh", "pyogrio", "rasterio", "shapely"):
        pytest.importorskip(module)
    done = launch(sys.executable, HERE / "use_public_names.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    first = json.loads((HERE / "public_names.json").read_text())
    assert list(differences(first, json.loads(done.stdout))) == []
