"""A → 2A and 2A → 0. On one site the action is 2(1 − ln 2)."""

from fe_refuge import Model

branching_annihilation = Model.from_reactions(
    {"A -> 2A": 1, "2A -> 0": "1/2"},
    summary="Individuals split in two, and die in pairs",
)
