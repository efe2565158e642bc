"""A fingerprint follows the files that are read, and no others."""

import hashlib
import json
import shutil

import pytest
from cases import case, model
from mesh_samples import SAMPLES, write_rectangle
from test_abaqus_files import PLATE
from test_vtk_files import piece, vtu

import fe_refuge
from fe_refuge.model.choice import chosen_model
from fe_refuge.solver.fingerprint import fingerprint


@pytest.fixture
def folder(tmp_path):
    for name in ("nastran_include", "dolfin_xml", "triangle_node_ele"):
        shutil.copytree(SAMPLES / name, tmp_path, dirs_exist_ok=True)
    heavy = write_rectangle(tmp_path / "heavy.xdmf").read_text()
    files = {
        "a.xdmf": heavy,
        "b.inp": "*Include, input=outer.txt\n",
        "outer.txt": "*Include, input=inner.txt\n",
        "inner.txt": PLATE,
        "c.pvtu": '<VTKFile type="PUnstructuredGrid"><Piece Source="0.vtu"/></VTKFile>',
        "0.vtu": vtu(piece(0)),
        **dict.fromkeys(("d.shp", "d.DBF", "e.tif", "e.tfw", "e.tif.aux.xml"), "content"),
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return tmp_path


@pytest.mark.parametrize(
    ("name", "further"),
    [
        ("a.xdmf", "heavy.h5"),
        ("b.inp", "inner.txt"),
        ("c.pvtu", "0.vtu"),
        ("plate.bdf", "east.bdf"),
        ("field.xml", "field_physical_region.xml"),
        ("field.1.ele", "field.1.node"),
        ("d.shp", "d.DBF"),
        ("e.tif", "e.tfw"),
        ("e.tif", "e.tif.aux.xml"),
    ],
)
def test_a_file_counts_only_if_it_is_read(folder, name, further):
    subject = case("sis", {"file": folder / name})
    before = fingerprint(subject)
    for suffix in (".log", ".png", ".geo"):
        (folder / name).with_suffix(suffix).write_text("unrelated")
    assert fingerprint(subject) == before
    (folder / further).write_bytes((folder / further).read_bytes() + b"\n")
    assert fingerprint(subject) != before


def test_a_scan_of_the_first_release_resumes_unless_its_mesh_has_changed(tmp_path):
    path, out, vary = (
        write_rectangle(tmp_path / "a.xdmf"),
        tmp_path / "out",
        {"model.parameters.R0": [0.5]},
    )
    (tmp_path / "a.geo").write_text("// the source of the mesh")
    subject = case(model("sis", R0=2), {"file": path})
    rows = fe_refuge.scan(subject, vary, out=out).rows

    tables = subject.as_json()
    tables["model"]["parameters"]["R0"] = "varied"
    head = json.dumps([tables, list(vary), str(chosen_model(subject.model))], sort_keys=True)
    files = (hashlib.sha256(each.read_bytes()).digest() for each in sorted(tmp_path.glob("a.*")))
    former = hashlib.sha256(head.encode() + b"".join(files)).hexdigest()
    record = json.loads((out / "result.json").read_text())
    assert record["fingerprint"] != former
    (out / "result.json").write_text(json.dumps(record | {"fingerprint": former}))
    assert fe_refuge.scan(subject, vary, out=out).rows == rows

    write_rectangle(path, compression=None)
    with pytest.raises(fe_refuge.InputError, match="another case"):
        fe_refuge.scan(subject, vary, out=out)
