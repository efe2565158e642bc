"""Infection at R0 q(1 − q) and recovery at q. The established density is 1 − 1/R0."""

from fe_refuge import Model

sis = Model.from_jumps(
    {+1: "R0*q*(1 - q)", -1: "q"},
    parameters={"R0": 2.0},
    summary="The SIS epidemic, with basic reproduction number R0",
)
