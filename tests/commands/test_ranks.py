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

SOCKETS = """
import json
import fe_refuge, psutil
from mpi4py import MPI

cases = [
    dict(refuge=dict(shape="interval", length=6), mesh=dict(size=3, degree=1)),
    dict(refuge=dict(shape="rectangle", size=[6, 5]), mesh=dict(size=0.5, degree=1)),
]
actions = [fe_refuge.solve(fe_refuge.Case(model="sis", **each)).action for each in cases]
links = [each for each in psutil.Process().net_connections("tcp") if "127.0.0.1" in each.raddr]
ports = MPI.COMM_WORLD.gather([(each.laddr.port, each.raddr.port) for each in links])
if MPI.COMM_WORLD.rank == 0:
    peers = sum(any(link[::-1] in other for link in ports[0]) for other in ports[1:])
    print(json.dumps([peers, *actions]))
"""

# Shared memory is switched off, for MPICH and for Open MPI.
ONLY_TCP = {
    "MPIR_CVAR_NOLOCAL": "1",
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}


def test_four_ranks_over_tcp_agree_with_one_even_on_two_cells(tmp_path):
    _, *alone = script(tmp_path / "job.py", SOCKETS)
    peers, *actions = script(tmp_path / "job.py", SOCKETS, ranks=4, env=ONLY_TCP)
    assert peers == 3
    assert actions == pytest.approx(alone, rel=1e-6)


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
