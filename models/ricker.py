"""dq/dt = b q exp(−q) − q. The established density is ln b.

The recruitment curve of Ricker, J. Fish. Res. Board Can. 11, 559 (1954), doi:10.1139/f54-039,
in continuous time.
"""

from fe_refuge import Model

ricker = Model.from_jumps(
    {+1: "b*q*exp(-q)", -1: "q"},
    parameters={"b": 3.0},
    summary="Births that fall off exponentially with density",
)
