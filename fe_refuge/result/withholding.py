"""When a time is too uncertain to be given."""

# An expansion whose next term is more than this share of its first says nothing of its own error.
LARGEST_SHARE = 0.25


def why_withheld(error: float, exponent: float, discrete: bool) -> str | None:
    """None if a time whose logarithm has this `error` may be given."""
    if error <= LARGEST_SHARE * exponent:
        return None
    return (
        f"No time is given, since ln T may be off by {error:.3g}, which is more than a quarter of "
        f"the exponent {exponent:.3g}: extinction is not rare enough, or individuals are too few, "
        f"for the expansion in 1/capacity. {use_lifetime(discrete)}"
    )


def use_lifetime(discrete: bool) -> str:
    return "Use lifetime." if discrete else "Set refuge.spacing, and use lifetime."
