"""H = QP(P − Q + 1): every model without an Allee effect, close to its threshold."""

from fe_refuge import Model

transcritical = Model.from_hamiltonian(
    "Q*P*(P - Q + 1)",
    summary="The universal model near the threshold of persistence, with no Allee effect",
)
