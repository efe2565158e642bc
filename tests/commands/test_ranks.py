"""The same answers on any number of ranks."""

from types import SimpleNamespace

import pytest
from cases import ROOT, assert_meets, interval, script, solve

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

def checksum(fields):
    # It changes if a value is lost, doubled or moved to another point.
    weights = 1 + fields.points @ [1, 3, 0]
    arrays = (*fields.steady.values(), fields.series.density(20), fields.series.momentum(20))
    return [MPI.COMM_WORLD.allreduce(float(weights @ each)) for each in arrays]

found = {
    "saved": checksum(results[-1].fields),
    "loaded": checksum(fe_refuge.load_result(sys.argv[2]).fields),
    "actions": [each.action for each in results],
    "ranks": [each.ranks for each in results],
}
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(found))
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
results = [fe_refuge.solve(fe_refuge.Case(**each)).as_json() for each in cases]
everywhere = MPI.COMM_WORLD.gather(results)
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps(everywhere))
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
    for ranks, found in ((2, two), (3, three)):
        assert found["ranks"] == [ranks] * 3
        assert found["actions"] == pytest.approx(one["actions"], rel=1e-6)
    assert two["loaded"] == pytest.approx(one["saved"], rel=1e-12)
    assert three["loaded"] == pytest.approx(two["saved"], rel=1e-12)
    # A periodic strip is its cross-section times its length, to the error of the coarse mesh.
    section = solve("sis", interval(5, {"robin": 0.3}))
    assert one["actions"][2] == pytest.approx(6 * section.action, rel=5e-3)
    frames = [meshio.read(next((tmp_path / ranks).rglob("steady_000.vtu"))) for ranks in "13"]
    serial, parallel = (each.point_data["density"][each.cells[0].data].sum() for each in frames)
    assert parallel == pytest.approx(serial, rel=1e-6)


def test_nuclei_chains_and_sweeps_on_two_ranks(tmp_path):
    first, second = script(tmp_path / "job.py", ADAPTIVE, ROOT / "meshes" / "dumbbell.msh", ranks=2)
    assert first == second
    nucleus, chain, swept = (SimpleNamespace(**each) for each in first)
    assert (nucleus.ranks, nucleus.candidates[0]["kind"], swept.method) == (2, "bulk", "sweeps")
    assert_meets(nucleus, 31.003173, known_to=1e-5)
    assert_meets(swept, 14.183919)
    # The larger lobe decides. It is a disc of radius 7, to which the neck adds a little room.
    assert len(chain.steps) == 2
    assert 1.9164502 < chain.action < 1.02 * 1.9164502
    assert_meets(chain, 1.93246, known_to=1e-4)  # as on one rank
