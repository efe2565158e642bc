"""XDMF time series, which store the mesh once for all frames."""

from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from fe_refuge.output.arrays_file import write_arrays
from fe_refuge.output.cells import viewer_cells
from fe_refuge.result.fields import Fields

_FILE = "frames.h5"


def write_xdmf(fields: Fields, folder: Path) -> dict[str, str]:
    """Write the arrays into `folder`. Returns the text of each .xdmf that belongs beside it."""

    def item(key: str, values: np.ndarray, kind: str = "Float") -> str:
        shape = write_arrays(fields.comm, folder / _FILE, {key: values})[key]
        return (
            f'<DataItem Dimensions="{" ".join(map(str, shape))}" DataType="{kind}" Precision="8" '
            f'Format="HDF">{folder.name}/{_FILE}:/{key}</DataItem>'
        )

    def attribute(name: str, key: str, values: np.ndarray, centre: str) -> str:
        head = f'<Attribute Name={quoteattr(name)} AttributeType="Scalar" Center="{centre}">'
        return f"{head}{item(key, values)}</Attribute>"

    kind, cells = viewer_cells(fields)
    count = fields.comm.allreduce(len(cells))
    mesh = [
        f'<Topology TopologyType="{kind.xdmf}" NumberOfElements="{count}" '
        f'NodesPerElement="{cells.shape[1]}">{item("cells", cells, "Int")}</Topology>',
        f'<Geometry GeometryType="XYZ">{item("points", fields.points)}</Geometry>',
        *(attribute(n, f"cell_{i}", v, "Cell") for i, (n, v) in enumerate(fields.on_cells.items())),
    ]
    indexes = {}
    for name, frames in fields.collections().items():
        lines = []
        for frame, (time, arrays) in enumerate(frames):
            data = (
                attribute(n, f"{name}_{frame}_{i}", v, "Node")
                for i, (n, v) in enumerate(arrays.items())
            )
            stamp = [f'<Time Value="{time!r}"/>'] * (name != fields.name)
            lines += [f'<Grid Name="{name}" GridType="Uniform">', *mesh, *stamp, *data, "</Grid>"]
        if name != fields.name:
            lines = [
                f'<Grid Name="{name}" GridType="Collection" CollectionType="Temporal">',
                *lines,
                "</Grid>",
            ]
        head = ['<?xml version="1.0" encoding="UTF-8"?>', '<Xdmf Version="3.0">', "<Domain>"]
        indexes[f"{name}.xdmf"] = "\n".join([*head, *lines, "</Domain>", "</Xdmf>", ""])
    return indexes
