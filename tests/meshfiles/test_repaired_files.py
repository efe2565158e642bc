"""The formats that libraries read, with what is repaired before and added after."""

import shutil
import subprocess
import sys

import meshio
import numpy as np
import pytest
from mesh_samples import (
    SAMPLES,
    boundary_measures,
    measure,
    parts,
    read,
    refusal,
    region_measures,
    spatial,
    triangles,
    warned,
)

from fe_refuge.refuge.meshfiles.reading import read_mesh
from fe_refuge.support.errors import InputError
from fe_refuge.support.hdf5 import h5py

HALVES = {"forest": 24, "meadow": 24}
SOUND = {
    "dolfin_xml/field.xml": (48, {1: 24, 2: 24}, {}),
    "exodus_blocks/field.exo": (48, HALVES, {}),
    "exodus_hex20/block.exo": (336, {}, {}),
    "exodus_side_sets/field.exo": (48, {}, {"river": 6, "road": 6}),
    "exodus_tetra4/block.exo": (336, {}, {}),
    "gmsh_bdf/field.bdf": (48, {1: 24, 2: 24}, {4: 6}),
    "med_group_names/field.med": (48, HALVES, {"river": 6, "fence": 22, -5: 6}),
    "nastran_include/plate.bdf": (48, {1: 48}, {}),
    "nastran_large_field/plate.bdf": (48, {1: 48}, {}),
    "nastran_theta/plate.bdf": (48, {1: 48}, {}),
    "obj_normals/field.obj": (48, {}, {}),
    "su2_markers/field.su2": (48, {}, {"river": 6, "fence": 22}),
    "triangle_node_ele/field.1.ele": (48, {}, {}),
    "xdmf_ascii_tags/field.xdmf": (48, {1: 24, 2: 24}, {7: 6}),
}
GMSH = """
import gmsh
gmsh.initialize(readConfigFiles=False)
model = gmsh.model
model.occ.addBox(0, 0, 0, 4, 3, 2)
model.occ.synchronize()
model.mesh.setTransfiniteAutomatic()
gmsh.option.setNumber("Mesh.MeshSizeMin", 2)
model.mesh.generate(3)
model.mesh.setOrder(2)
gmsh.write("plain.med")
model.addPhysicalGroup(3, [1], name="forêt")
model.addPhysicalGroup(2, [1], name="river")
gmsh.write("a.med")
gmsh.write("a.cgns")
gmsh.option.setNumber("Mesh.SecondOrderIncomplete", 1)
model.mesh.setOrder(1)
model.mesh.setOrder(2)
for name, fields in (("free", 0), ("large", 2)):
    gmsh.option.setNumber("Mesh.BdfFieldFormat", fields)
    gmsh.write(name + ".bdf")
"""


@pytest.mark.parametrize("name", SOUND)
def test_a_sound_file_opens_with_its_tags(name):
    mesh, (size, regions, boundaries) = read_mesh(SAMPLES / name), SOUND[name]
    assert (measure(mesh), parts(mesh), mesh.midpoints) == (pytest.approx(size), 1, None)
    assert regions.items() <= region_measures(mesh).items()
    assert boundaries.items() <= boundary_measures(mesh).items()
    assert len(mesh.warnings) == warned(mesh, "Left out field_facet_region.xml")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("fluent_msh/field.msh", "Fluent"),
        ("nastran_cord2c/ring.bdf", "local frame"),
        ("nastran_cord2r/plate.bdf", "local frame"),
        ("netgen_vol/field.vol", "facedescriptors"),
    ],
)
def test_a_sound_file_that_cannot_be_read_is_not_called_damaged(name, cause):
    with pytest.raises(InputError, match=f"{cause}.*not supported. Convert") as caught:
        read_mesh(SAMPLES / name)
    assert "damaged" not in str(caught.value)


def test_what_gmsh_writes_opens(tmp_path):
    pytest.importorskip("gmsh")
    subprocess.run([sys.executable, "-c", GMSH], cwd=tmp_path, check=True, timeout=60)
    for name in ("plain.med", "a.med", "a.cgns", "free.bdf", "large.bdf"):
        mesh = read_mesh(tmp_path / name)
        assert (measure(mesh), mesh.warnings) == (pytest.approx(24), ())
        if name.startswith("a."):
            assert (region_measures(mesh), boundary_measures(mesh)) == ({"forêt": 24}, {"river": 6})
            assert mesh.midpoints is None


def test_exodus_gives_the_last_step_and_is_refused_if_that_is_cut_off(tmp_path):
    mesh = read_mesh(path := SAMPLES / "exodus_last_step" / "field.exo")
    assert mesh.fields["quality"] == pytest.approx(1 + mesh.points[mesh.cells, 0] / 8)
    assert warned(mesh, "the last is used")
    assert "cut off" in refusal(tmp_path / "a.exo", path.read_bytes()[:-16])


def test_the_sides_of_an_exodus_solid_and_the_variables_of_its_elements(tmp_path):
    script = """
import netCDF4, numpy as np
with netCDF4.Dataset("block.exo", "a") as file:
    for name, size in (("sets", 6), ("one", 1), ("two", 2), ("name", 4)):
        file.createDimension(name, size)
    file.createVariable("ss_prop1", "i4", "sets")[:] = 10 * np.arange(1, 7)
    for side in range(1, 7):
        file.createVariable(f"elem_ss{side}", "i4", "one")[:] = 1
        file.createVariable(f"side_ss{side}", "i4", "one")[:] = side
    file.createVariable("name_elem_var", "S1", ("one", "name"))[0] = list("soil")
    file.createVariable("vals_elem_var1eb1", "f8", ("time_step", "two"))[:] = [[1, 2], [3, 4]]
"""
    path = shutil.copy(SAMPLES / "exodus_hex20" / "block.exo", tmp_path / "block.exo")
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=60)
    mesh = read_mesh(path)
    centres = [mesh.points[group.members].mean(axis=(0, 1)) for group in mesh.boundaries]
    planes = [(1, 0), (0, 4), (1, 7), (0, 0), (2, 0), (2, 6)]
    assert [group.number for group in mesh.boundaries] == [10, 20, 30, 40, 50, 60]
    assert [(k, centre[k]) for centre, (k, _) in zip(centres, planes, strict=True)] == planes
    assert set(mesh.fields["soil"].ravel()) == {3, 4}


def test_a_med_field_gives_its_last_step(tmp_path):
    points, cells = triangles(3, 2)
    meshio.write(
        path := tmp_path / "a.med",
        meshio.Mesh(spatial(points), [("triangle", cells)], {"food": np.ones(len(points))}),
    )

    with h5py.File(path, "a") as file:
        (first,) = (steps := file["CHA/food"])
        steps.copy(first, later := first[:-1] + "9")
        steps[f"{later}/NOE/MED_NO_PROFILE_INTERNAL/CO"][:] = 2
    mesh = read_mesh(path)
    assert (mesh.fields["food"] == 2).all() and warned(mesh, "the last is used")


@pytest.mark.parametrize("name", ["a.bdf", "a.exo"])
def test_quadratic_cells_as_meshio_writes_them(tmp_path, name):
    script = (
        "import meshio, numpy; from fe_refuge.refuge.meshfiles.shapes import HEXA20 as S;"
        f"meshio.write_points_cells('{name}', S.sites(S.supports), "
        "[('hexahedron20', [numpy.arange(20)])])"
    )
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=60)
    mesh = read_mesh(tmp_path / name)
    assert (measure(mesh), mesh.midpoints) == (pytest.approx(1), None)


def test_obj_with_colours_textures_and_vertices_counted_from_the_end(tmp_path):
    text = "v 0 0 0 1 1 1\nv 2 0 0 1 1 1\nv 0 2 0 1 1 1\nvt 0 0\nf -3/1 -2/1 -1/1\n"
    assert measure(
        read(tmp_path / "a.obj", text + "v 2 2 0 0 0 0\nf 2 -1 \\\n3\n")
    ) == pytest.approx(4)


def test_a_named_marker_of_su2_does_not_merge_with_a_numbered_one(tmp_path):
    text = (SAMPLES / "su2_markers" / "field.su2").read_text().replace("fence", "1")
    assert boundary_measures(read(tmp_path / "a.su2", text)) == {"river": 6, 1: 22}


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("nastran_theta/plate.bdf", "CQUAD4         4", "CQUADX         4", "'CQUADX' cards"),
        ("nastran_theta/plate.bdf", "ENDDATA", "GRDSET,,5\nENDDATA", "local frame"),
        ("nastran_theta/plate.bdf", "ENDDATA", "", "no ENDDATA"),
        ("nastran_include/plate.bdf", "east.bdf", "west.bdf", "west.bdf: there is no such file"),
        ("nastran_include/plate.bdf", "east.bdf", "plate.bdf", "levels of"),
        ("su2_markers/field.su2", "NMARK", "NPOIN= 1\n0 0\nNMARK", "several zones"),
        ("dolfin_xml/field.xml", '<vertex index="8" x="8" y="6"/>', "", "that it declares"),
        ("triangle_node_ele/field.1.ele", "8  3  0", "7  3  0", "that it declares"),
    ],
)
def test_what_meshio_would_misread_is_refused(tmp_path, name, old, new, message):
    source = SAMPLES / name
    shutil.copytree(source.parent, tmp_path, dirs_exist_ok=True)
    assert message in refusal(tmp_path / source.name, source.read_text().replace(old, new))
