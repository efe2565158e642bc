"""dq/dt = r q (1 − q^θ), with crowding in the deaths.

After Gilpin and Ayala, Proc. Natl. Acad. Sci. USA 70, 3590 (1973), doi:10.1073/pnas.70.12.3590.
Time is in units of the life span at low density.
"""

from fe_refuge import Model

theta_logistic = Model.from_jumps(
    {+1: "(1 + r)*q", -1: "q + r*q^(1 + theta)"},
    parameters={"r": 1.0, "theta": 2.0},
    summary="Logistic growth whose crowding sets in late (theta > 1) or early (theta < 1)",
)
