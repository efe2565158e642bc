import json
import math

import numpy as np
import pytest
from cases import box, case, disc, interval, solve

import fe_refuge
from fe_refuge.output import stored_fields
from fe_refuge.output.numbers import from_log


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def integrated(dataset):
    """∫ density dx and the measure, as ParaView's own filter gives them."""
    vtk = pytest.importorskip("vtk")
    linear = vtk.vtkDataSetTriangleFilter()
    linear.SetInputData(dataset)
    integrator = vtk.vtkIntegrateAttributes()
    integrator.SetInputConnection(linear.GetOutputPort())
    integrator.Update()
    output = integrator.GetOutput()
    return output.GetPointData().GetArray("density").GetValue(0), output.GetCellData().GetArray(
        0
    ).GetValue(0)


@pytest.fixture(scope="module")
def small():
    return solve("sis", interval(8))


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("refuge", [interval(8), box(8, 7), box(7, 7, 7)], ids=["1D", "2D", "3D"])
def test_vtk_reads_the_series(tmp_path, refuge, degree):
    vtk = pytest.importorskip("vtk")
    result = solve("branching-annihilation", refuge, mesh={"size": degree, "degree": degree})
    result.save(tmp_path)
    index = vtk.vtkXMLDataParser()
    index.SetFileName(str(tmp_path / "instanton.pvd"))
    index.Parse()
    entries, populations = index.GetRootElement().GetNestedElement(0), []
    for frame in range(entries.GetNumberOfNestedElements()):
        reader = vtk.vtkXMLUnstructuredGridReader()
        reader.SetFileName(str(tmp_path / entries.GetNestedElement(frame).GetAttribute("file")))
        reader.Update()
        assert np.isfinite(reader.GetOutput().GetPointData().GetArray("momentum").GetRange()).all()
        population, measure = integrated(reader.GetOutput())
        populations.append(population)
    assert measure == pytest.approx(result.refuge.measure)
    assert populations[0] == pytest.approx(result.population, rel=0.01 if degree == 1 else 0.1)
    assert np.all(np.diff(populations) < 0)
    assert populations[-1] < 0.01 * populations[0]


def test_vtk_reads_the_xdmf_series(tmp_path):
    reader = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfReader()
    result = solve("sis", disc(5), mesh={"size": 0.5})
    result.save(tmp_path, "xdmf")
    reader.SetFileName(str(tmp_path / "instanton.xdmf"))
    reader.UpdateTimeStep(0)
    first = integrated(reader.GetOutputDataObject(0))
    assert first == pytest.approx((result.population, 25 * math.pi), rel=0.01)
    reader.UpdateTimeStep(result.fields.series.times[-1])
    assert integrated(reader.GetOutputDataObject(0))[0] < 0.01 * first[0]


def test_a_result_loads_as_it_was_saved(tmp_path, small):
    small.save(tmp_path)
    record = json.loads((tmp_path / "result.json").read_text())
    assert (record["format_version"], record["case"]["model"]["parameters"]) == (1, {"R0": 2})
    loaded = fe_refuge.load_result(tmp_path)
    assert loaded == small
    assert np.array_equal(loaded.fields.series.density(7), small.fields.series.density(7))
    loaded.save(tmp_path, "xdmf")
    assert sorted(path.name for path in tmp_path.iterdir())[1:] == [
        "instanton.xdmf",
        "result.json",
        "steady.xdmf",
    ]


def test_other_answers_load_too(tmp_path):
    for index, answer in enumerate(
        [solve("sis", interval(1)), fe_refuge.steady_states(case("allee", interval(9)))]
    ):
        answer.save(tmp_path / str(index))
        assert fe_refuge.load_result(tmp_path / str(index)) == answer


@pytest.mark.parametrize("fault", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_result_whole(tmp_path, small, monkeypatch, fault):
    small.save(tmp_path)
    before = snapshot(tmp_path)

    def fail(*_):
        raise fault

    monkeypatch.setattr("os.fsync", fail)
    with pytest.raises((fe_refuge.MachineError, KeyboardInterrupt)):
        solve("sis", interval(9)).save(tmp_path)
    assert before.items() <= snapshot(tmp_path).items()
    assert fe_refuge.load_result(tmp_path) == small


@pytest.mark.parametrize("name", ["result.json", "steady.pvd"])
def test_other_peoples_files_are_not_overwritten(tmp_path, small, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(fe_refuge.InputError, match="another folder"):
        small.save(tmp_path)
    assert snapshot(tmp_path) == {tmp_path / name: b"mine"}


def test_damaged_and_newer_results_are_refused(tmp_path, small):
    small.save(tmp_path)
    next(tmp_path.rglob(stored_fields.FILE)).write_bytes(b"x")
    with pytest.raises(fe_refuge.InputError, match="damaged"):
        fe_refuge.load_result(tmp_path)
    (tmp_path / "result.json").write_text('{"format_version": 99}')
    with pytest.raises(fe_refuge.InputError, match="newer"):
        fe_refuge.load_result(tmp_path)


def test_huge_times_stay_readable():
    assert [from_log(power * math.log(10)) for power in (2, 40.5, 5000)] == [
        "100",
        "3.2 × 10^40",
        "10^5000",
    ]
