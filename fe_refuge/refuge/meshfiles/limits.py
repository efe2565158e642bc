"""How much a mesh file may hold, and how near two things must be to count as touching."""

from fe_refuge.support.errors import InputError

FILE_BYTES = 2 * 2**30
"""For a file, and for an array once it is unpacked."""
CELLS = 30_000_000
NESTING = 32
"""For XML elements, references and included files."""
MATERIALS = 10_000
"""Integer cell data with more distinct values number the cells, and do not tag them."""
INCLUDES = 1000
ENTITY_CHARACTERS = 2**20
"""For the text that all XML entities of a file expand to."""
COORDINATE = 1e30
"""Up to here, products of coordinates stay finite."""

GAP = 1e-3
"""As a fraction of the cells beside it. Files with six digits leave gaps a tenth as wide."""


def check_size(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(
            f"it asks for {count:,} {what}, and the limit is {limit:,}. "
            "Check that the file is whole, or make a coarser mesh."
        )
