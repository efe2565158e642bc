"""A script that reads one layer with one driver of GDAL: a pickled job in, its content out.

GDAL's drivers and its access to the network can be withheld only from a whole process.
"""

import os
import pickle
import sys
import warnings
from typing import Any


def layer_names(pyogrio: Any, path: str, polygons_only: bool) -> list[str]:
    layers = [(name, kind) for name, kind in pyogrio.list_layers(path) if kind]
    areas = [name for name, kind in layers if "Point" not in kind and "String" not in kind]
    return areas if polygons_only and areas else [name for name, _ in layers]


def read(path: str, layer: str | None, options: dict[str, str]) -> dict[str, Any]:
    """The names of the layers and, if that leaves no choice, the content of the one wanted."""
    import pyogrio

    # In some formats, it takes the options to find the geometry at all.
    names = [layer or "layer"] if options else layer_names(pyogrio, path, layer is None)
    if layer not in names and (layer is not None or len(names) != 1):
        return {"names": names}
    name = None if options else layer or names[0]
    count = pyogrio.read_info(path, layer=name, **options)["features"]
    content = pyogrio.raw.read(
        path, layer=name, force_2d=True, return_fids=True, datetime_as_string=True, **options
    )
    return {"names": names, "count": count, "content": content}


def main() -> None:
    # Whatever GDAL prints must not mix with the answer.
    answer = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    sys.path[:], job = pickle.load(sys.stdin.buffer)
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            found = read(*job)
        except Exception as error:  # a damaged file raises errors of many unrelated classes
            found = {"error": str(error)}
    remarks = [str(each.message) for each in caught if each.category is RuntimeWarning]
    with answer:
        pickle.dump(found | {"remarks": remarks}, answer)


if __name__ == "__main__":
    main()
