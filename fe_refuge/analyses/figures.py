"""The plots of an answer."""

from typing import Any


def figures(answer: Any) -> dict[str, Any]:
    """The plots of a report, as matplotlib figures by name. Only rank 0 gets them."""
    from fe_refuge.output.plots.selection import figures

    return figures(answer)
