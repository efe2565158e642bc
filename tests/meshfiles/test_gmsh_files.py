import meshio
import pytest
from mesh_samples import (
    boundary_measures,
    measure,
    read,
    refusal,
    spatial,
    triangles,
    warned,
)

from fe_refuge.refuge.meshfiles.reading import read_mesh

VERSION_4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
2
1 1 "north shore"
2 1 "forêt"
$EndPhysicalNames
$Entities
0 2 1 0
1 0 1 0 1 1 0 2 1 5 0
2 0 0 0 1 0 0 0 0
1 0 0 0 1 1 0 1 1 2 1 2
$EndEntities
$Nodes
2 4 10 40
1 1 1 2
40
30
0 1 0 0
1 1 0 1
2 1 0 2
10
20
0 0 0
1 0 0
$EndNodes
$Elements
3 4 1 4
1 1 1 1
1 30 40
1 2 1 1
2 10 20
2 1 2 2
3 10 20 30
4 10 30 40
$EndElements
"""


def view(section, name, step, values):
    rows = "".join(f"{label} {value}\n" for label, value in values.items())
    return f'${section}\n1\n"{name}"\n1\n0.0\n3\n{step}\n1\n{len(values)}\n{rows}$End{section}\n'


def test_format_4_with_parametric_nodes_and_untagged_and_overlapping_groups(tmp_path):
    mesh = read(tmp_path / "a.msh", VERSION_4)
    assert boundary_measures(mesh) == {"north shore": 1, 5: 1}
    assert (mesh.points[mesh.boundaries[0].members, 1] == 1).all()
    assert [(g.name, g.number) for g in mesh.regions] == [("forêt", 1)]
    assert mesh.warnings == ()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", ["gmsh22", "gmsh"])
def test_text_and_binary_agree(tmp_path, version, binary):
    points, cells = triangles(3, 2)
    source = meshio.Mesh(spatial(points), [("triangle", cells)])
    meshio.write(tmp_path / "a.msh", source, version, binary=binary)
    mesh = read_mesh(tmp_path / "a.msh")
    assert (measure(mesh), mesh.regions, mesh.boundaries) == (pytest.approx(6), (), ())


def test_views_become_fields_by_number_and_not_by_order(tmp_path):
    text = VERSION_4 + view("NodeData", "x", 0, dict.fromkeys((10, 20, 30, 40), 9))
    text += view("NodeData", "x", 1, {30: 1, 10: 0, 40: 0, 20: 1})
    text += view("ElementData", "soil", 0, {4: 0.4, 3: 0.3}) + view("ElementData", "few", 0, {4: 1})
    mesh = read(tmp_path / "a.msh", text)
    assert (mesh.fields["x"] == mesh.points[mesh.cells, 0]).all()
    assert mesh.fields["soil"][:, 0].tolist() == [0.3, 0.4]
    assert "few" not in mesh.fields
    assert warned(mesh, "'few'") and warned(mesh, "time steps")


def test_a_volume_that_was_not_saved_is_reported(tmp_path):
    text = VERSION_4.replace("0 2 1 0\n", "0 2 1 1\n")
    mesh = read(tmp_path / "a.msh", text.replace("$EndEntities", "1 0 0 0 1 1 1 0 0\n$EndEntities"))
    assert warned(mesh, "Physical Volume")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("4 10 30 40\n$EndElements\n", "4 10 3", "ends inside $Elements"),
        ("4 10 30 40", "4 10 30 41", "node 41"),
        ("4 10 30 40", "4 10 30 40.5", "40.5"),
        ("10\n20\n", "10\n10\n", "node 10 is defined twice"),
        ("3 4 1 4", "3 5 1 5", "declares"),
        ("2 1 2 2\n", "2 1 2 2000000000000\n", "needs more numbers"),
        ("1 0 0\n$End", "1,5 0 0\n$End", "line 26 has '1,5', with a decimal comma"),
        ("4.1 0 8", "5.0 0 8", "format 4.1"),
    ],
)
def test_damage_is_named(tmp_path, old, new, message):
    assert message in refusal(tmp_path / "a.msh", VERSION_4.replace(old, new))


@pytest.mark.parametrize("name", ["script.msh", "script.geo"])
def test_a_script_is_refused(tmp_path, name):
    assert "gmsh" in refusal(tmp_path / name, "Point(1) = {0, 0, 0};\n")
