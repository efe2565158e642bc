"""Births at B q and deaths at q + B q². The established density is 1 − 1/B."""

from fe_refuge import Model

verhulst = Model.from_jumps(
    {+1: "B*q", -1: "q + B*q^2"},
    parameters={"B": 2.0},
    summary="Logistic growth: B births for each death at low density, and deaths from crowding",
)
