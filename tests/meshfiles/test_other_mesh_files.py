import subprocess
import sys

import meshio
import pytest
from mesh_samples import (
    boundary_measures,
    edge_measure,
    measure,
    read,
    refusal,
    region_measures,
    spatial,
    triangles,
    warned,
)

from fe_refuge.refuge.meshfiles import foreign, limits
from fe_refuge.refuge.meshfiles.reading import read_mesh

MEDIT = """MeshVersionFormatted 2
# a comment
Dimension
2
Vertices 4
0 0 0  1 0 0  1 1 0  0 1 0
Corners 1 1
Edges 1
1 2 7
Triangles 2
1 2 3 0
1 3 4 1
End
"""
OFF = "OFF\n4 2 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n3 0 1 2\n3 0 2 3\n"


def test_medit_references_are_tags(tmp_path):
    mesh = read(tmp_path / "a.mesh", MEDIT)
    assert (region_measures(mesh), boundary_measures(mesh)) == ({0: 0.5, 1: 0.5}, {7: 1})


def test_medit_with_one_coordinate_and_no_end(tmp_path):
    text = "MeshVersionFormatted 2\nDimension 1\nVertices 3\n0 0\n1 0\n3 0\nEdges 2\n1 2 0\n2 3 0"
    mesh = read(tmp_path / "a.mesh", text)
    assert (mesh.points.shape, measure(mesh), mesh.regions) == ((3, 1), 3, ())
    assert warned(mesh, "cut off")


def test_a_triangle_soup_is_joined(tmp_path, capfd):
    points, cells = triangles(3, 2)
    meshio.write(
        tmp_path / "a.stl", meshio.Mesh(spatial(points), [("triangle", cells)]), binary=True
    )
    assert edge_measure(read_mesh(tmp_path / "a.stl")) == pytest.approx(10)
    assert capfd.readouterr() == ("", "")


def test_meshio_is_given_plain_text(tmp_path):
    assert measure(read(tmp_path / "É.OFF", OFF.encode("utf-16"))) == pytest.approx(1)


def test_a_failure_of_meshio_is_a_quiet_refusal(tmp_path, capfd):
    assert "cannot be read as off" in refusal(tmp_path / "a.off", OFF[:-8])
    assert capfd.readouterr() == ("", "")


def test_meshio_is_stopped_when_its_time_is_up(tmp_path, monkeypatch):
    monkeypatch.setattr(foreign, "_SECONDS", 0)
    assert "did not get through" in refusal(tmp_path / "a.off", OFF)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.mesh", MEDIT.partition("Triangles")[0], "without End"),
        ("a.mesh", MEDIT.replace("Triangles", "TrianglesP3"), "order 1 or 2"),
        ("a.mesh", "MFEM mesh v1.0\n", "not a Medit mesh"),
        ("a.stl", "solid a\nfacet normal 0 0 1\n", "endsolid"),
        ("a.dat", "ZONE N=3\nZONE N=3\n", "several zones"),
        ("a.mhs", "text", "Did you mean '.msh'"),
        ("a.msh", "", "is empty"),
    ],
)
def test_a_fault_is_named(tmp_path, name, content, message):
    assert message in refusal(tmp_path / name, content)


@pytest.mark.parametrize("limit", ["FILE_BYTES", "CELLS"])
def test_limits_are_stated(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 1)
    assert "the limit" in refusal(tmp_path / "a.mesh", MEDIT)


def test_reading_loads_no_heavy_library(tmp_path):
    (tmp_path / "a.mesh").write_text(MEDIT)
    script = (
        "import pathlib, sys; from fe_refuge.refuge.meshfiles.reading import read_mesh;"
        "read_mesh(pathlib.Path('a.mesh'));"
        "print({'dolfinx', 'gmsh', 'h5py', 'meshio', 'mpi4py'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path) == b"set()\n"


def test_what_meshio_read_is_checked_against_the_declared_count(tmp_path):
    text = "NDIME= 2\nNPOIN= 4\n0 0\n1 0\n1 1\n0 1\nNELEM= 2\n5 0 1 2\n"
    assert "declares 2 elements and holds 1" in refusal(tmp_path / "a.su2", text)
    assert measure(read(tmp_path / "a.su2", text + "5 0 2 3\n")) == pytest.approx(1)
