"""Why each parser of our own exists: a sound file that it reads rightly, and meshio does not.

When one of these fails because meshio has been mended, see whether that parser can go.
"""

import subprocess
import sys

import meshio
import pytest
from mesh_samples import SAMPLES, boundary_measures, measure, read, region_measures
from test_gmsh_files import VERSION_4, view
from test_vtk_files import HEADER, piece, vtu

PLAIN = VERSION_4.replace("1 1 1 2\n40\n30\n0 1 0 0\n1 1 0 1", "1 1 0 2\n40\n30\n0 1 0\n1 1 0")
TAGGED = PLAIN.replace("2 0 0 0 1 0 0 0 0", "2 0 0 0 1 0 0 1 2 0")


def test_meshio_loses_a_group_and_misplaces_a_view_of_gmsh(tmp_path):
    path = tmp_path / "a.msh"
    mesh = read(path, TAGGED + view("NodeData", "y", 0, {10: 0, 20: 0, 30: 1, 40: 1}))
    assert boundary_measures(mesh) == {"north shore": 1, 2: 1, 5: 1}
    assert (mesh.fields["y"] == mesh.points[mesh.cells, 1]).all()
    theirs = meshio.gmsh.read(path)
    assert 5 not in {tag for tags in theirs.cell_data["gmsh:physical"] for tag in tags}
    assert (theirs.point_data["y"] == 1 - theirs.points[:, 1]).all()


@pytest.mark.parametrize(("text", "cause"), [(VERSION_4, "parametric"), (PLAIN, "gmsh:physical")])
def test_meshio_refuses_sound_files_of_gmsh(tmp_path, text, cause):
    assert measure(read(tmp_path / "a.msh", text)) == pytest.approx(1)
    with pytest.raises((meshio.ReadError, ValueError), match=cause):
        meshio.gmsh.read(tmp_path / "a.msh")


def test_gmsh_takes_a_damaged_number_and_obeys_a_script(tmp_path):
    pytest.importorskip("gmsh")
    (tmp_path / "a.msh").write_text(VERSION_4.replace("4 10 30 40", "4 10 30 40.5"))
    (tmp_path / "b.msh").write_text('Printf("obeyed") > "mark";\n')
    script = "import gmsh; gmsh.initialize(); gmsh.open('a.msh'); gmsh.open('b.msh')"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=60)
    assert (tmp_path / "mark").read_text().strip() == "obeyed"


def test_meshio_keeps_only_the_last_piece(tmp_path):
    assert measure(read(tmp_path / "a.vtu", vtu(piece(0), piece(1)))) == pytest.approx(2)
    assert sum(map(len, meshio.vtu.read(tmp_path / "a.vtu").cells)) == 1


def test_meshio_drops_the_cell_data_of_polygons(tmp_path):
    body = (
        "DATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n0 0 0 3 0 0 3 2 0 0 2 0\nCELLS 1 5\n4 0 1 2 3\n"
        "CELL_TYPES 1\n7\nCELL_DATA 1\nSCALARS material int\nLOOKUP_TABLE default\n3\n"
    )
    assert region_measures(read(tmp_path / "a.vtk", HEADER + body)) == {3: 6}
    assert meshio.vtk.read(tmp_path / "a.vtk").cell_data == {}


def test_meshio_ignores_where_an_instance_is_placed(tmp_path):
    text = (
        "*Part, name=P\n*Node\n1, 0., 0.\n2, 1., 0.\n3, 0., 1.\n*Element, type=CPS3\n1, 1, 2, 3\n"
        "*End Part\n*Assembly, name=All\n*Instance, name=A, part=P\n*End Instance\n"
        "*Instance, name=B, part=P\n5., 0., 0.\n*End Instance\n*End Assembly\n"
    )
    assert measure(read(tmp_path / "a.inp", text)) == pytest.approx(1)
    assert sum(map(len, meshio.abaqus.read(tmp_path / "a.inp").cells)) == 1


def test_meshio_rounds_the_coordinates_of_medit(tmp_path):
    text = (
        "MeshVersionFormatted 1\nDimension 2\nVertices\n3\n0 5000000.2 0\n1 5000000.2 0\n"
        "0 5000000.8 0\nTriangles\n1\n1 2 3 0\nEnd\n"
    )
    assert measure(read(tmp_path / "a.mesh", text)) == pytest.approx(0.3)
    assert meshio.medit.read(tmp_path / "a.mesh").points[:, 1].tolist() == [5e6, 5e6, 5e6 + 1]


def test_meshio_refuses_the_tags_of_dolfinx_and_ignores_the_base_of_xdmf(tmp_path):
    with pytest.raises(meshio.ReadError, match="one grid"):
        meshio.xdmf.read(SAMPLES / "xdmf_ascii_tags" / "field.xdmf")
    text = """<Xdmf Version="3.0"><Domain><Grid><Topology TopologyType="Triangle" BaseOffset="1">
<DataItem NumberType="Int" Format="XML" Dimensions="1 3">1 2 3</DataItem></Topology>
<Geometry GeometryType="XY"><DataItem Format="XML" Dimensions="4 2">0 0 1 0 0 1 5 5</DataItem>
</Geometry></Grid></Domain></Xdmf>"""
    assert measure(read(tmp_path / "a.xdmf", text)) == pytest.approx(0.5)
    assert meshio.xdmf.read(tmp_path / "a.xdmf").cells[0].data.tolist() == [[1, 2, 3]]
