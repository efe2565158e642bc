"""The same answers on any number of ranks."""

import pytest
from cases import ROOT, script

SOLVES = """
import json, sys
import fe_refuge
from mpi4py import MPI

def solve(model, refuge, **tables):
    return fe_refuge.solve(fe_refuge.Case(model=model, refuge=refuge, **tables))

linear, sides = {"size": 1, "degree": 1}, {"west": "periodic", "east": "periodic"}
results = [
    solve("sis", {"shape": "interval", "length": 6}, mesh={"size": 3, "degree": 1}),
    solve("sis", {"shape": "box", "size": [6, 7, 8]}, mesh=linear),
    solve("sis", dict(shape="rectangle", size=[6, 5], boundary={"robin": 0.3}, boundaries=sides),
          mesh={"size": 1.5}),
]
results[-1].save(sys.argv[1])
earlier = fe_refuge.load_result(sys.argv[2]).fields.series.density(20)
squares = MPI.COMM_WORLD.allreduce(float(earlier @ earlier))
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([squares, *(each.action for each in results)]))
"""

ADAPTIVE = """
import json, sys
import fe_refuge
from mpi4py import MPI

cases = [
    dict(model="saddle-node", refuge=dict(shape="rectangle", size=[30, 30], boundary="periodic")),
    dict(model="allee", refuge={"file": sys.argv[1]}),
    dict(model="transcritical", refuge={"shape": "disc", "radius": 5}, solver={"method": "sweeps"}),
]
actions = [fe_refuge.solve(fe_refuge.Case(**each)).action for each in cases]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(actions))
"""


def test_fixed_meshes_agree_and_results_load_on_other_ranks(tmp_path):
    import meshio

    one, two, three = (
        script(
            tmp_path / "job.py", SOLVES, tmp_path / str(ranks), tmp_path / str(written), ranks=ranks
        )
        for ranks, written in ((1, 1), (2, 1), (3, 2))
    )
    assert two[1:] == pytest.approx(one[1:], rel=1e-6)
    assert three[1:] == pytest.approx(one[1:], rel=1e-6)
    assert [two[0], three[0]] == pytest.approx([one[0]] * 2, rel=1e-2)
    frames = [meshio.read(next((tmp_path / ranks).rglob("steady_000.vtu"))) for ranks in "13"]
    serial, parallel = (each.point_data["density"][each.cells[0].data].sum() for each in frames)
    assert parallel == pytest.approx(serial, rel=1e-6)


def test_nuclei_chains_and_sweeps_on_two_ranks(tmp_path):
    actions = script(tmp_path / "job.py", ADAPTIVE, ROOT / "meshes" / "dumbbell.msh", ranks=2)
    assert actions == pytest.approx([31.003173, 1.93246, 14.183919], rel=1e-3)
