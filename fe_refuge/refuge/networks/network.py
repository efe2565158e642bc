"""A refuge of discrete sites."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from fe_refuge.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Network:
    """Patches joined by links that go both ways.

    An individual hops along a link at `diffusion` × its rate / the size of the patch that
    it leaves. A patch of size s holds s × `capacity` individuals at q = 1.
    """

    names: tuple[str, ...]
    sizes: Floats
    links: Ints
    """(links, 2) patch indices."""
    rates: Floats
    losses: Floats
    """The rate at which an individual is lost from each patch."""
    leaks: Floats
    """For each patch, the summed rate of links that lead out of the refuge."""
    points: Floats | None = None
    """(patches, 1 to 3), if the patches have places."""
    columns: Mapping[str, Floats] = field(default_factory=dict)
    """Parameters that patches set for themselves, with NaN where one does not."""
    warnings: tuple[str, ...] = ()
