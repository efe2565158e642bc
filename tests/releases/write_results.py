"""Writes a result folder of every command into the current folder, with the installed release.

`format_1` was written by commit 14fe0fa and must never be written again. A release that raises
`format_version` adds a folder of its own, with copies of the three input files.
"""

import fe_refuge
from fe_refuge import Case

BRANCHING = {"name": "branching-annihilation", "capacity": 5}
NETWORK = {"shape": "network", "links": "links.csv", "patches": "patches.csv"}
LINE = {"shape": "interval", "length": 8}
RING = {"shape": "interval", "length": 24, "boundary": "periodic"}
STRONG_ALLEE = {"name": "allee", "parameters": {"gamma": 0.96}, "capacity": 200}
BY_REGION = {"name": "sis", "parameters": {"R0": {"regions": {"forest": 3, "meadow": 2}}}}

SCANNED = Case(model={"name": "sis", "capacity": 100}, refuge=LINE)
LENGTHS, TARGET = [-1, 2, 6, 9], {"action": 0.5}
CHECKPOINTED = Case(model="sis", refuge=LINE, solver={"tolerance": 1e-5})


def write():
    network = Case(model=BRANCHING, refuge=NETWORK)
    line = Case(model=BRANCHING | {"horizon": 50}, refuge=LINE)
    field = Case(model=BY_REGION, refuge={"file": "field.msh"})
    disc = Case(model="transcritical", refuge={"shape": "disc", "radius": 4}, mesh={"size": 3})
    ring = Case(model=STRONG_ALLEE, refuge=RING, mesh={"size": 2})
    founders = line.changed({"initial.density": "0.01*x", "mesh.size": 2, "mesh.degree": 1})

    fe_refuge.solve(line, sensitivity=True).save("solve_line")
    fe_refuge.solve(disc, sensitivity=True).save("solve_disc", "xdmf")
    fe_refuge.solve(ring).save("solve_allee")
    fe_refuge.solve(network).save("solve_network")
    fe_refuge.solve(line.changed({"refuge.length": 2})).save("solve_no_population")
    fe_refuge.steady_states(ring).save("steady")
    fe_refuge.critical_size(line).save("critical_size")
    fe_refuge.evolve(founders, 10).save("evolve", "xdmf")
    fe_refuge.nucleation(ring.changed({"refuge.length": 1e4, "mesh": None})).save("nucleation")
    fe_refuge.exact(network).save("exact")
    fe_refuge.simulate(network, runs=20, seed=1).save("simulate")
    fe_refuge.inspect_mesh(field).save("mesh")
    fe_refuge.scan(SCANNED, {"refuge.length": LENGTHS}, target=TARGET, out="scan")
    fe_refuge.solve(CHECKPOINTED, checkpoint="checkpoint")


if __name__ == "__main__":
    write()
