"""A → 0 and 2A ⇌ 3A. The threshold and the established density are 1 ∓ √(1 − γ)."""

from fe_refuge import Model

allee = Model.from_reactions(
    {"A -> 0": 1, "2A -> 3A": "2/gamma", "3A -> 2A": "1/gamma"},
    parameters={"gamma": 0.75},
    summary="An Allee effect: weak for gamma below 8/9, strong from there to 1",
)
