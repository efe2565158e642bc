"""Scans, nucleation, summaries and stored results show a time only with its error."""

import csv
import json
import math
import re

import pytest
from cases import box, case, interval, model, solve

import fe_refuge
from fe_refuge.output.numbers import log_range
from fe_refuge.output.times import NO_ERROR_STORED

BA = {"name": "branching-annihilation"}
ONE = {"shape": "lattice", "sites": 1, "boundary": "reflecting"}
CAPACITIES = {"model.capacity": [2, 20, 40]}
# The keys that a folder of format_version 1 may lack.
OPTIONAL = (
    "log_mean_time_error log_rate_density_error extinction_probability_error "
    "log_probability_range no_probability local_individuals log10_time_range"
)


def strip_errors(folder, *more):
    def without(table):
        return {key: each for key, each in table.items() if key not in (*OPTIONAL.split(), *more)}

    path = folder / "result.json"
    path.write_text(json.dumps(json.loads(path.read_text(), object_hook=without)))


@pytest.mark.parametrize(
    ("logarithm", "error", "text"),
    [
        (math.log(232), math.log(2), "230 (120 to 460)"),
        (math.log(232), 0.01, "232 (230 to 234)"),
        (20 * math.log(10), math.log(2), "1 × 10^20 (5 × 10^19 to 2 × 10^20)"),
        (5000 * math.log(10), math.log(10), "10^5000.0 (10^4999.0 to 10^5001.0)"),
    ],
)
def test_a_range_has_the_digits_of_its_error(logarithm, error, text):
    assert log_range(logarithm, error) == text


def test_the_summary_and_the_report_give_ranges(tmp_path):
    result = solve(BA | {"capacity": 15, "horizon": 500}, ONE)
    time = log_range(result.log_mean_time, result.log_mean_time_error)
    result.save(tmp_path)
    for text in (str(result), fe_refuge.report(tmp_path).read_text()):
        assert time in text
        value, low, high = map(float, re.search(r"([\d.]+)% \((.+?)% to (.+?)%\)", text).groups())
        assert low < value < high
        assert value == pytest.approx(100 * result.extinction_probability, rel=0.05)


def test_a_stored_time_without_an_error_opens_and_is_not_shown(tmp_path):
    result = solve(BA | {"capacity": 15, "horizon": 500}, ONE)
    result.save(tmp_path)
    strip_errors(tmp_path)
    stored = fe_refuge.load_result(tmp_path)
    assert (stored.log_mean_time, stored.log_mean_time_error) == (result.log_mean_time, None)
    assert stored.extinction_probability == result.extinction_probability
    assert NO_ERROR_STORED in str(stored)
    assert "mean time" not in str(stored)
    assert "probability" not in str(stored)


def test_a_scan_carries_the_errors_and_mends_rows_without_them(tmp_path):
    found = fe_refuge.scan(case(BA, ONE), CAPACITIES, out=tmp_path)
    errors = [row["log_mean_time_error"] for row in found.rows]
    table = list(csv.DictReader((tmp_path / "scan.csv").read_text().splitlines()))
    assert (errors[0], table[0]["log_mean_time_error"]) == (None, "")
    assert [float(row["log_mean_time_error"]) for row in table[1:]] == pytest.approx(errors[1:])
    assert log_range(found.rows[1]["log_mean_time"], errors[1]) in str(found)
    assert "No time at 1 point" in str(found)

    strip_errors(tmp_path)
    assert NO_ERROR_STORED in str(fe_refuge.load_result(tmp_path))
    resumed = fe_refuge.scan(case(BA, ONE), CAPACITIES, out=tmp_path)
    assert resumed.rows[0]["seconds"] == found.rows[0]["seconds"]
    assert [row["log_mean_time_error"] for row in resumed.rows[1:]] == pytest.approx(
        errors[1:], rel=0.05
    )


def test_a_target_time_is_sought_only_where_times_are_given():
    found = fe_refuge.scan(case(BA, ONE), CAPACITIES, target={"mean_time": 1e4})
    target = found.target
    assert target["log_mean_time"] == pytest.approx(math.log(1e4), abs=0.01)
    assert log_range(target["log_mean_time"], target["log_mean_time_error"]) in str(found)
    with pytest.raises(fe_refuge.InputError, match=r"that have a time.*lifetime"):
        fe_refuge.scan(case(BA, ONE), CAPACITIES, target={"mean_time": 8})


def test_a_scan_warns_that_it_ignores_a_start():
    found = fe_refuge.scan(case(BA, ONE, initial={"density": 0.1}), {"model.capacity": [20]})
    assert ["[initial]" in each for each in found.warnings] == [True]


def test_nucleation_agrees_with_solve_within_its_error(tmp_path):
    ring = case(model("allee", gamma=0.95) | {"capacity": 400}, interval(60, "periodic"))
    theory, result = fe_refuge.nucleation(ring), fe_refuge.solve(ring)
    assert abs(theory.log_mean_time - result.log_mean_time) < theory.log_mean_time_error < 1
    assert log_range(theory.log_mean_time, theory.log_mean_time_error) in str(theory)
    assert log_range(theory.log_rate_density, theory.log_rate_density_error) in str(theory)

    theory.save(tmp_path)
    strip_errors(tmp_path, "no_prefactor")
    stored = fe_refuge.load_result(tmp_path)
    assert stored.log_mean_time == theory.log_mean_time
    assert NO_ERROR_STORED in str(stored)


@pytest.mark.parametrize(
    ("capacity", "refuge", "words"),
    [
        (0.5, interval(1e3, "periodic"), "a quarter of the exponent"),
        (50, interval(1e3, "reflecting"), "nuclei at the walls"),
        (2, box(1e3, 1e3, boundary="periodic"), "range within which individuals interact"),
    ],
)
def test_nucleation_says_why_it_gives_no_time(capacity, refuge, words):
    theory = fe_refuge.nucleation(case({"name": "saddle-node", "capacity": capacity}, refuge))
    assert (theory.log_mean_time, theory.log_mean_time_error) == (None, None)
    assert words in theory.no_prefactor
    assert "lifetime" in theory.no_prefactor
    assert "mean survival time" not in str(theory)
