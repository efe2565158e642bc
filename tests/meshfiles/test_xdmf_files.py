import pytest
from mesh_samples import (
    boundary_measures,
    measure,
    read,
    refusal,
    region_measures,
    write_rectangle,
)

from fe_refuge.refuge.meshfiles.reading import read_mesh

GEOMETRY = (
    '<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>'
)


def item(text, dimensions):
    return f'<DataItem NumberType="Int" Dimensions="{dimensions}">{text}</DataItem>'


def topology(kind, count, content):
    return f'<Topology TopologyType="{kind}" NumberOfElements="{count}">{content}</Topology>'


def xdmf(body, entities=""):
    return f'<!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [{entities}]><Xdmf><Domain>{body}</Domain></Xdmf>'


def tags(name, kind, nodes, value):
    return f"""<Grid Name="{name}"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
{topology(kind, 1, item(nodes, f"1 {len(nodes.split())}"))}
<Attribute Name="{name}" Center="Cell">{item(value, "1 1")}</Attribute></Grid>"""


MESH = f'<Grid Name="mesh">{topology("Triangle", 2, item("0 1 2 0 2 3", "2 3"))}{GEOMETRY}</Grid>'


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_every_storage_gives_the_same_mesh(tmp_path, monkeypatch, storage):
    monkeypatch.chdir(tmp_path)
    mesh = read_mesh(write_rectangle(tmp_path / "a.xdmf", data_format=storage))
    assert region_measures(mesh) == {1: 2, 2: 4}
    assert (mesh.fields["height"] == mesh.points[mesh.cells, 1]).all()


def test_mesh_tags_and_functions_as_dolfinx_writes_them(tmp_path):
    function = f"""<Grid GridType="Collection" CollectionType="Temporal"><Grid><xi:include
xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh'][1]/*[self::Topology or self::Geometry])"/>
<Attribute Name="x" Center="Node">{item("0 1 1 0", "4 1")}</Attribute></Grid></Grid>"""
    grids = [
        tags("facets", "PolyLine", "1 0", 3),
        tags("cells", "Triangle", "2 3 0", 3),
        tags("owner", "Triangle", "0 1 2", 3),
    ]
    mesh = read(tmp_path / "a.xdmf", xdmf(MESH + "".join(grids) + function))
    assert boundary_measures(mesh) == {3: 1}
    assert region_measures(mesh) == {3: 0.5, "owner:3": 0.5}
    assert (mesh.fields["x"] == mesh.points[mesh.cells, 0]).all()
    assert (len(mesh.cells), mesh.warnings) == (2, ())


def test_entities_references_and_mixed_cells(tmp_path):
    reference = '<DataItem Reference="XML">/Xdmf/Domain/DataItem[@Dimensions="9"]</DataItem>'
    body = f"{item('&cells;', 9)}<Grid>{topology('Mixed', 2, reference)}{GEOMETRY}</Grid>"
    mesh = read(tmp_path / "a.xmf", xdmf(body, '<!ENTITY cells "5 0 1 2 3 2 2 0 1">'))
    assert measure(mesh) == pytest.approx(1)


FAULTS = {
    "another entity": xdmf("&b;", '<!ENTITY a "aa"><!ENTITY b "&a;&a;">'),
    "another entity or file": xdmf("&a;", '<!ENTITY a SYSTEM "other.txt">'),
    "characters of XML entities": xdmf("&a;" * 2000, f'<!ENTITY a "{"a" * 2000}">'),
    "not declared": xdmf("&a;"),
    "levels of XML": xdmf("<Grid>" * 99 + "</Grid>" * 99),
    "circle": xdmf('<Grid><Geometry Reference="/Xdmf/Domain/Grid/Geometry"/></Grid>'),
    "declares 3 cells": xdmf(MESH.replace('Elements="2"', 'Elements="3"')),
    "8 numbers in place of 10": xdmf(MESH.replace("4 2", "5 2")),
    "element 1 names a node": xdmf(MESH.replace("0 2 3<", "0 2 4<")),
    "hexahedron_64": xdmf(MESH.replace("Triangle", "Hexahedron_64")),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(tmp_path, message):
    assert message in refusal(tmp_path / "a.xdmf", FAULTS[message])


def test_a_truncated_or_missing_companion_is_named(tmp_path):
    text, heavy = write_rectangle(tmp_path / "a.xdmf").read_text(), tmp_path / "a.h5"
    heavy.write_bytes(heavy.read_bytes()[:2000])
    assert "from a.h5" in refusal(tmp_path / "a.xdmf", text)
    heavy.unlink()
    assert "a.h5: there is no such file" in refusal(tmp_path / "a.xdmf", text)
