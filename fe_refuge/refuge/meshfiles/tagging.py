"""Tags and data of a file's elements, carried over to the simplices."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fe_refuge.refuge.meshfiles.contents import Contents, Tag, stack_data, stack_tags
from fe_refuge.refuge.meshfiles.simplices import Simplices, find_facets
from fe_refuge.refuge.meshfiles.splitting import Split
from fe_refuge.refuge.triangulation import Group
from fe_refuge.support.arrays import Floats, Ints

type Warn = Callable[[str], None]


def regions(splits: Sequence[Split]) -> tuple[Group, ...]:
    return _groups(_tagged_simplices(splits))


def boundaries(
    mesh: Simplices, splits: Sequence[Split], node_sets: Mapping[Tag, Ints], edge: Ints, warn: Warn
) -> tuple[Group, ...]:
    """Groups of facet numbers: those that `splits` list, and those on the edge in a vertex set."""
    tagged = {}
    if splits:
        facets = find_facets(mesh, np.concatenate([split.vertices for split in splits]))
        if (facets < 0).any():
            labels = np.concatenate([split.block.labels[split.parents] for split in splits])
            loose = np.unique(labels[facets < 0])
            warn(
                f"Left out {len(loose)} element(s) of dimension {mesh.dimension - 1} that are not "
                f"a side of any cell, with their tags; the first is element {loose[0]}."
            )
        tagged = {tag: facets[at][facets[at] >= 0] for tag, at in _tagged_simplices(splits).items()}
    corners = mesh.cells.ravel()[mesh.corners_of(edge)]
    for tag, vertices in node_sets.items():
        tagged.setdefault(tag, edge[np.isin(corners, vertices).all(axis=1)])
    return _groups(tagged)


def fields(contents: Contents, splits: Sequence[Split], warn: Warn) -> dict[str, Floats]:
    """The data that has a value on every cell. Node data wins over cell data of the same name."""
    corners = splits[0].vertices.shape[1]
    by_cell = stack_data(
        [{name: values[s.parents] for name, values in s.block.data.items()} for s in splits],
        [len(split.parents) for split in splits],
    )
    found = {name: values[:, None].repeat(corners, axis=1) for name, values in by_cell.items()}
    for name, values in contents.data.items():
        if name in found and np.isfinite(found[name]).any():
            found[f"{name} (cells)"] = found[name]
        found[name] = np.concatenate([s.at_corners(values[:, None])[..., 0] for s in splits])
    complete = {}
    for name, values in found.items():
        if np.isfinite(values).all():
            complete[name] = values
        elif np.isfinite(values).any():
            warn(f"Left out the field '{name}', which lacks a single finite value on some cells.")
    return complete


def _tagged_simplices(splits: Sequence[Split]) -> dict[Tag, Ints]:
    return stack_tags([_children(s) for s in splits], [len(s.parents) for s in splits])


def _children(split: Split) -> dict[Tag, Ints]:
    starts = np.searchsorted(split.parents, np.arange(len(split.block.nodes) + 1))
    children = {}
    for tag, elements in split.block.tags.items():
        counts = starts[elements + 1] - starts[elements]
        shifts = starts[elements] - (np.cumsum(counts) - counts)
        children[tag] = shifts.repeat(counts) + np.arange(counts.sum())
    return children


def _groups(tagged: Mapping[Tag, Ints]) -> tuple[Group, ...]:
    if list(tagged) == [Tag(None, 0)]:  # formats that must give a number write 0 for none
        return ()
    order = sorted(tagged, key=lambda tag: (tag.number is None, tag.number or 0))
    return tuple(Group(*tag, np.unique(tagged[tag])) for tag in order if len(tagged[tag]))
