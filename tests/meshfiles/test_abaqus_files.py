import pytest
from mesh_samples import (
    boundary_measures,
    measure,
    read,
    refusal,
    region_measures,
    warned,
)

NODES = "1, 0., 0.\n2, 2., 0.\n3, 2., 1.\n4, 0., 1.\n"
PLATE = f"*Node\n{NODES}** a comment\n*Element, type=CPS4R,\n elset=Meadow\n1, 1, 2,\n3, 4\n"
ASSEMBLY = f"""*Heading
*Part, name=Plate
{PLATE}*End Part
*Part, name=Spare
{PLATE}*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Plate
*End Instance
*Instance, name=B, part=PLATE
10., 0., 0.
10., 0., 0., 10., 0., 1., 90.
*End Instance
*Elset, elset=_inner, internal, instance=B, generate
1, 1, 1
*Surface, type=ELEMENT, name=Shore
_inner, S1
*Nset, nset=Gate, instance=A
2, 3,
*Elset, elset="Old wood"
A.meadow
*End Assembly
"""


def test_instances_are_shifted_then_turned_and_keep_their_sets(tmp_path):
    mesh = read(tmp_path / "a.inp", ASSEMBLY)
    assert region_measures(mesh) == {"Meadow": 4, "Old wood": 2}
    assert boundary_measures(mesh) == {"Shore": 2, "Gate": 1}
    shore = next(group for group in mesh.boundaries if group.name == "Shore")
    assert sorted(mesh.points[shore.members[0]].round(9).tolist()) == [[10, 0], [10, 2]]
    assert warned(mesh, "spare")


def test_included_files_and_omitted_zeros(tmp_path):
    (tmp_path / "nodes.txt").write_text("1, 0.\n2, 2.d0\n3, 2., 1., 0.\n4, , 1.\n")
    (tmp_path / "plate.txt").write_text(PLATE.replace(f"\n{NODES}", ", input=nodes.txt\n"))
    assert measure(read(tmp_path / "a.inp", "*INCLUDE, INPUT=plate.txt\n")) == pytest.approx(2)


def test_a_quadratic_line_has_its_middle_node_in_the_middle(tmp_path):
    text = "*Node\n1, 0., 0.\n2, 1., 0.2\n3, 2., 0.\n*Element, type=B22\n1, 1, 2, 3\n"
    assert read(tmp_path / "a.inp", text).midpoints.ravel() == pytest.approx([1, 0.2])


FAULTS = {
    "ends before the end of *Assembly": ASSEMBLY.removesuffix("*End Assembly\n"),
    "'Other' is not defined": ASSEMBLY.replace("part=PLATE", "part=Other"),
    "'a.marsh'": ASSEMBLY.replace("A.meadow", "A.marsh"),
    "*Element at line 7": PLATE.replace("3, 4\n", "3\n"),
    "by a rule": PLATE + "*Elgen\n1, 5\n",
    "type U1": PLATE.replace("CPS4R", "U1"),
    "decimal comma": PLATE.replace(".", ",0"),
    "levels of *Include": "*Include, input=a.inp\n",
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(tmp_path, message):
    assert message in refusal(tmp_path / "a.inp", FAULTS[message])


def test_a_lone_gap_in_the_numbers_is_reported(tmp_path):
    text = f"*Node\n{NODES}*Element, type=CPS3\n1, 1, 2, 3\n3, 1, 3, 4\n"
    assert warned(read(tmp_path / "a.inp", text), "skip 2")
