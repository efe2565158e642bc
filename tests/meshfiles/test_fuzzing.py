"""Seeded damage to numbers, words and lines, in a process with caps on memory and time."""

from pathlib import Path

from cases import script

FUZZER = """
import contextlib, pathlib, random, re, resource, shutil, sys

sys.path.insert(0, sys.argv[1])
from mesh_samples import SAMPLES, read, sizes
from test_abaqus_files import ASSEMBLY
from test_gmsh_files import VERSION_4
from test_mesh_properties import FORMATS, sample

import psutil
from fe_refuge import InputError
from fe_refuge.refuge.meshfiles import foreign, meshio_process

resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**31,) * 2)
NUMBERS = b"0 -1 3 0.5 30000 2147483647 99999999999999999999 1e308 nan x".split()
REPAIRED = "nastran_include/plate.bdf nastran_large_field/plate.bdf obj_normals/field.obj"
REPAIRED += " su2_markers/field.su2 triangle_node_ele/field.1.ele dolfin_xml/field.xml"


def damaged(data):
    pattern = random.choice([rb"-?\\d[\\d.]*", rb"[A-Za-z]+", rb".*\\n"])
    found = list(re.finditer(pattern, data)) or list(re.finditer(rb"\\S", data))
    old = random.choice(found)
    new = random.choice([b"", random.choice(found)[0], random.choice(NUMBERS)])
    return data[: old.start()] + new + data[old.end() :]


def in_this_process(source, name, result, size):
    sys.argv[1:] = source, name, result
    meshio_process.main()


foreign._run = in_this_process
folder = pathlib.Path(sys.argv[2])
files = {name: sample(folder, name) for name in FORMATS}
files |= {"parts.inp": ASSEMBLY.encode(), "groups.msh": VERSION_4.encode()}
for name in [*REPAIRED.split(), "xdmf_ascii_tags/field.xdmf"]:
    shutil.copytree((SAMPLES / name).parent, (folder / name).parent)
    files[name] = (SAMPLES / name).read_bytes()
random.seed(0)
for name, data in files.items():
    for _ in range(40):
        with contextlib.suppress(InputError):
            mesh = read(folder / name, damaged(data))
            assert (sizes(mesh.points, mesh.cells) > 0).all(), name
print(len(files))
"""


def test_damage_gives_a_sound_mesh_or_a_refusal(tmp_path):
    assert script(tmp_path / "fuzz.py", FUZZER, Path(__file__).parent, tmp_path, timeout=120) == 20
