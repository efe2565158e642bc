"""dq/dt = b q²/(θ + q) − q − q². A female finds a mate with the probability q/(θ + q).

After Dennis, Nat. Resour. Model. 3, 481 (1989), doi:10.1111/j.1939-7445.1989.tb00119.x.
It is bistable for b > (1 + √θ)².
"""

from fe_refuge import Model

mate_finding = Model.from_jumps(
    {+1: "b*q^2/(theta + q)", -1: "q + q^2"},
    parameters={"b": 4.0, "theta": 0.5},
    summary="An Allee effect from the need to find a mate, which half do at the density theta",
)
