"""The layout of a lattice or a network."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fe_refuge.case.refuge import Refuge
from fe_refuge.case.species import Coefficient, Habitat
from fe_refuge.case.table import KeyedError
from fe_refuge.discretisation.importing import Carried
from fe_refuge.discretisation.layout import Layout, NetworkPart, OutlinePart, Part, lay_out
from fe_refuge.discretisation.sites import Patches
from fe_refuge.refuge.edges import CLOSED, refuse_periodic
from fe_refuge.refuge.geometry import facet_corners
from fe_refuge.refuge.networks import lattice
from fe_refuge.refuge.networks.network import Network
from fe_refuge.refuge.shapes import shape_of
from fe_refuge.support.indices import components, row_keys
from fe_refuge.support.parallel import Comm, on_root

type Sources = Mapping[str, Coefficient]


def lay_out_sites(comm: Comm, refuge: Refuge, sources: Sources) -> tuple[Layout, Sources]:
    """The layout, and the case's coefficients with those that patches set for themselves."""
    for key, source in sources.items():
        if isinstance(source, Habitat) and (source.raster is None or refuge.spacing is None):
            raise KeyedError(
                "on sites, give an expression in x and y, or a column of 'patches'.", key
            )
    if refuge.spacing is not None:
        whole = lay_out(comm, refuge, Carried({}))
        patches = Patches(comm, _laid_over(comm, refuge, whole, refuge.spacing))
        return replace(
            whole, parts=_parts(patches, 2), patches=patches, outline=whole.parts
        ), sources
    if refuge.links is None:
        shape = shape_of(refuge)
        patches = Patches(comm, lattice.block(shape))
        part = NetworkPart(comm, shape.dimension, shape.measure, False, patches, shape)
        return Layout((part,), patches=patches), sources

    from fe_refuge.refuge.networks.reading import read_network

    keys = {key.rpartition(".")[2]: key for key in sources}
    links, names = refuge.links, keys.keys() - {"rate", "diffusion"}
    network = on_root(comm, lambda: read_network(links, refuge.patches, names))
    columns = {
        keys[name]: _filled(keys[name], values, sources[keys[name]])
        for name, values in network.columns.items()
    }
    patches = Patches(comm, replace(network, columns=columns))
    layout = Layout(_parts(patches, 0), warnings=network.warnings, patches=patches)
    return layout, {**sources, **{key: Habitat(field=key) for key in columns}}


def _filled(key: str, column: np.ndarray, default: Coefficient) -> np.ndarray:
    if not np.isnan(column).any():
        return column
    if not isinstance(default, float):
        raise KeyedError("this must be a number, since only some patches set their own.", key)
    return np.where(np.isnan(column), default, column)


def _parts(patches: Patches, dimension: int) -> tuple[Part, ...]:
    network = patches.network
    patches = replace(
        patches,
        network=replace(
            network, links=network.links[network.rates > 0], rates=network.rates[network.rates > 0]
        ),
    )
    labels = components(len(network.sizes), *patches.network.links.T)
    measures = np.bincount(labels, network.sizes)
    return tuple(
        NetworkPart(
            patches.comm,
            dimension,
            float(measures[label]),
            False,
            patches.only(np.flatnonzero(labels == label)),
            number=int(label),
        )
        for label in np.argsort(-measures, kind="stable")
    )


def _laid_over(comm: Comm, refuge: Refuge, layout: Layout, spacing: float) -> Network:
    refuse_periodic([refuge.boundary, *refuge.boundaries.values()])
    pieces = []
    for part in (
        each for each in layout.parts if each.measure > spacing**2 / 4 or each is layout.parts[0]
    ):
        domain = (
            part.coarse(math.inf, math.inf)
            if isinstance(part, OutlinePart)
            else part.fixed(None, 1)
        )
        if domain.dimension != 2 or domain.skeleton.geometry.dim != 2:
            raise KeyedError("only a flat 2D refuge can be laid on a lattice.", "refuge.spacing")
        facets = facet_corners(2)
        arrays = (
            domain.numbered()[0][:, facets],
            domain.positions(np.eye(3))[:, facets],
            domain.edges,
        )
        vertices, segments, lengths = (
            np.concatenate(comm.allgather(a.reshape(-1, *a.shape[2:]))) for a in arrays
        )
        _, first, counts = np.unique(
            row_keys(np.sort(vertices)), return_index=True, return_counts=True
        )
        kept = (counts == 1) | (lengths[first] < CLOSED)
        pieces.append((segments[first[kept]], lengths[first[kept]], counts[kept] == 1))
    segments, lengths, outer = map(np.concatenate, zip(*pieces, strict=True))
    return lattice.laid_over(segments, lengths, outer, spacing)
