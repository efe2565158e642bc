"""Result folders that the first release wrote open whole, and its unfinished work resumes."""

import csv
import json
import shutil
from pathlib import Path
from xml.etree import ElementTree

import h5py
import meshio
import numpy as np
import pytest
from cases import numbers_in
from write_results import CHECKPOINTED, LENGTHS, SCANNED, TARGET

import fe_refuge

STORED = Path(__file__).parent / "format_1"
# For each folder, the class that it opens as, and the key that its summary must show.
FOLDERS = {
    "solve_line": ("Result", "action"),
    "solve_disc": ("Result", "action"),
    "solve_allee": ("Result", "action"),
    "solve_network": ("Result", "action"),
    "solve_no_population": ("Result", "critical_scale"),
    "steady": ("SteadyStates", "states.0.population"),
    "critical_size": ("CriticalSize", "scale"),
    "evolve": ("Evolution", "population.-1"),
    "nucleation": ("Nucleation", "front_speed"),
    "exact": ("Exact", "log_mean_time"),
    "simulate": ("Simulation", "runs"),
    "mesh": ("MeshSummary", "measure"),
    "scan": ("Scan", "rows.3.action"),
}
ENVELOPE = ("format_version", "command", "case", "versions", "fields")


def record_in(folder):
    return json.loads((folder / "result.json").read_text())


def leaves(value, path=""):
    """Nested JSON by dotted keys, so that keys which later releases add can be passed over."""
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    found = {f"{path}.length": len(value)} if isinstance(value, list) else {}
    for key, each in items:
        found |= leaves(each, f"{path}.{key}")
    return found


def assert_holds(new, stored):
    new, stored = leaves(json.loads(json.dumps(new))), leaves(stored)
    assert {key: new.get(key, "missing") for key in stored} == stored


def pvd_frames(index):
    for entry in ElementTree.parse(index).iter("DataSet"):
        mesh = meshio.read(index.parent / entry.get("file"))
        arrays = mesh.point_data | {name: each for name, (each,) in mesh.cell_data.items()}
        yield float(entry.get("timestep")), mesh.points, mesh.cells[0].data, arrays


def xdmf_frames(index):
    tree = ElementTree.parse(index)
    with h5py.File(index.parent / tree.find(".//DataItem").text.split(":")[0]) as file:

        def read(element):
            return file[element.find("DataItem").text.split(":")[1]][:]

        for grid in tree.iterfind(".//Grid[@GridType='Uniform']"):
            time = next((float(each.get("Value")) for each in grid.iter("Time")), 0.0)
            arrays = {each.get("Name"): read(each) for each in grid.iter("Attribute")}
            yield time, read(grid.find("Geometry")), read(grid.find("Topology")), arrays


def views_in(folder):
    """What ParaView would show, read without fe_refuge: the frames under each name."""
    readers = {".pvd": pvd_frames, ".xdmf": xdmf_frames}
    indexes = (each for each in folder.iterdir() if each.suffix in readers)
    return {each.stem: list(readers[each.suffix](each)) for each in indexes}


def assert_shows(views, fields):
    series = fields.series
    assert views.keys() == {fields.name, *([series.name] if series else [])}
    ((_, points, cells, arrays),) = views[fields.name]
    assert np.array_equal(points, fields.points)
    # Viewers number the nodes of a cell in another order.
    assert np.array_equal(np.sort(cells), np.sort(fields.cells))
    assert arrays.keys() == {*fields.steady, *fields.on_cells}
    for name, values in {**fields.steady, **fields.on_cells}.items():
        assert np.array_equal(arrays[name], values), name
    if series:
        assert [time for time, *_ in views[series.name]] == list(series.times)
        for frame, (*_, arrays) in enumerate(views[series.name]):
            assert series.density(frame) == pytest.approx(arrays["density"], abs=1e-10)
            assert series.momentum(frame) == pytest.approx(arrays.get("momentum", 0), abs=1e-8)


def cells_in(table):
    def parsed(text):
        try:
            return float(text)
        except ValueError:
            return text

    rows = csv.DictReader(table.read_text().splitlines())
    return leaves([{column: parsed(text) for column, text in row.items()} for row in rows])


def test_every_stored_folder_is_listed():
    assert {each.parent.name for each in STORED.glob("*/result.json")} == FOLDERS.keys()


@pytest.mark.parametrize("name", FOLDERS)
def test_every_key_and_array_has_its_stored_value(name):
    record, answer = record_in(STORED / name), fe_refuge.load_result(STORED / name)
    keys = {key: value for key, value in record.items() if key not in ENVELOPE}
    assert type(answer) is getattr(fe_refuge, FOLDERS[name][0])
    assert_holds(answer.as_json(), keys)
    assert all(hasattr(answer, key) for key in keys)
    assert answer.case == record["case"]
    if record["fields"] is None:
        assert answer.fields is None
    else:
        assert_shows(views_in(STORED / name), answer.fields)
        assert answer.fields.dimension == record["fields"]["dimension"]
        assert list(answer.fields.names or ()) == (record["fields"]["names"] or [])


@pytest.mark.parametrize("name", FOLDERS)
def test_the_summary_shows_the_stored_number(name):
    value = record_in(STORED / name)
    for step in FOLDERS[name][1].split("."):
        value = value[int(step) if isinstance(value, list) else step]
    assert pytest.approx(value, rel=1e-3) in numbers_in(str(fe_refuge.load_result(STORED / name)))


@pytest.mark.parametrize("name", FOLDERS)
def test_saving_over_a_stored_folder_loses_nothing(name, tmp_path):
    folder = shutil.copytree(STORED / name, tmp_path / name)
    answer = fe_refuge.load_result(folder)
    answer.save(folder, "xdmf" if any(folder.glob("*.xdmf")) else "pvd")
    stored = record_in(STORED / name)
    assert_holds(record_in(folder), {k: stored[k] for k in stored if k not in ENVELOPE[3:]})
    assert fe_refuge.load_result(folder) == answer
    if answer.fields is not None:
        assert_shows(views_in(STORED / name), fe_refuge.load_result(folder).fields)
        assert_shows(views_in(folder), answer.fields)
        assert len(list(folder.glob("fields-*"))) == 1
    for table in (STORED / name).glob("*.csv"):
        old, new = cells_in(table), cells_in(folder / table.name)
        assert {key: new.get(key) for key in old} == pytest.approx(old, abs=1e-8)


@pytest.mark.parametrize(("name", "shown"), [("solve_line", "2.548"), ("scan", "refuge.length")])
def test_a_stored_folder_gets_a_report(name, shown, tmp_path):
    page = fe_refuge.report(shutil.copytree(STORED / name, tmp_path / name)).read_text()
    assert shown in page
    assert "<img" in page


def test_a_stored_scan_resumes_without_solving_its_rows_again(tmp_path):
    folder = shutil.copytree(STORED / "scan", tmp_path / "scan")
    stored = record_in(folder)
    found = fe_refuge.scan(SCANNED, {"refuge.length": [*LENGTHS, 10]}, target=TARGET, out=folder)
    *kept, added = found.rows
    assert_holds(kept, stored["rows"])  # even their seconds
    assert added["action"] > kept[-1]["action"]
    assert found.target["refuge.length"] == pytest.approx(stored["target"]["refuge.length"], 1e-3)


def test_a_checkpoint_of_an_earlier_format_is_set_aside(tmp_path, caplog):
    folder = shutil.copytree(STORED / "checkpoint", tmp_path / "checkpoint")
    found = fe_refuge.solve(CHECKPOINTED, checkpoint=folder)
    assert not found.resumed
    assert "another version wrote it" in caplog.text
    assert found.action == pytest.approx(fe_refuge.solve(CHECKPOINTED).action, rel=1e-5)
