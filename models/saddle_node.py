"""H = P(P + (1 − Q²)/2). Q is measured from the bifurcation: stable at 1, unstable at −1."""

from fe_refuge import Model

saddle_node = Model.from_hamiltonian(
    "P*(P + (1 - Q^2)/2)",
    summary="The universal model of a very strong Allee effect, with additive noise",
)
