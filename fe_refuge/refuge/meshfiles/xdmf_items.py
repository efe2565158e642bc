"""The references, includes and data items of an XDMF file."""

import re
from dataclasses import dataclass, field
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from numpy.typing import NDArray

from fe_refuge.refuge.meshfiles import limits
from fe_refuge.refuge.meshfiles.contents import damaged, whole
from fe_refuge.refuge.meshfiles.scanner import parse_numbers
from fe_refuge.support.errors import InputError
from fe_refuge.support.text import check_file, read_bytes

_SELF = re.compile(r"/\*\[(self::[^\]]*)\]$")


def setting(element: Element, *names: str, default: str = "") -> str:
    """The first of these attributes that is present, in lower case."""
    return next((element.attrib[n] for n in names if n in element.attrib), default).strip().lower()


@dataclass(frozen=True)
class Document:
    root: Element
    folder: Path
    files: list[Path] = field(default_factory=list)
    """Those that arrays have been read from."""

    def children(self, parent: Element, tag: str) -> list[Element]:
        """The elements with this tag in `parent`, written there, included or referred to."""
        found = []
        for element in parent:
            targets = self._included(element) if element.tag.endswith(":include") else [element]
            found += [self._referred(target) for target in targets if target.tag == tag]
        return found

    def values(self, item: Element) -> NDArray:
        """The array of a data item, in its declared shape, as int64 or float64."""
        text, kind = (item.text or "").strip(), _kind(item)
        place = f"the data item '{item.get('Name') or ' '.join(text[:60].split())}'"
        if setting(item, "ItemType", "Type", default="uniform") != "uniform":
            raise InputError(f"{place} is a slab or a function. Export it as a plain array.")
        shape = [int(each) for each in item.get("Dimensions", "").split()]
        limits.check_size(8 * prod(shape), limits.FILE_BYTES, "bytes in an array")
        match setting(item, "Format", default="xml"):
            case "xml":
                values = parse_numbers(text, place)
                values = values if kind.kind == "f" else whole(values, place)
            case "binary":
                data = read_bytes(self._file(text), limits.FILE_BYTES)
                values = np.frombuffer(data, kind, prod(shape), int(item.get("Seek", 0)))
            case _:
                name, _, dataset = text.rpartition(":")
                values = _from_hdf5(self._file(name.strip()), dataset.strip())
        if shape and values.size != prod(shape):
            raise damaged(f"{place} has {values.size} numbers in place of {prod(shape)}")
        return values.reshape(shape or values.shape).astype(
            float if values.dtype.kind == "f" else int
        )

    def _file(self, name: str) -> Path:
        self.files.append(self.folder / name)
        return self.files[-1]

    def _included(self, include: Element) -> list[Element]:
        pointer = re.fullmatch(r"xpointer\((.*)\)", include.get("xpointer", "").strip())
        if include.get("href") or not pointer:
            raise InputError(
                "it includes other XML files. Open the file that holds the mesh itself."
            )
        if either := _SELF.search(pointer[1]):
            tags = re.findall(r"self::(\w+)", either[1])
            return [self._find(f"{pointer[1][: either.start()]}/{tag}") for tag in tags]
        return [self._find(pointer[1])]

    def _referred(self, element: Element) -> Element:
        for _ in range(limits.NESTING):
            if not (reference := element.get("Reference")):
                return element
            element = self._find((element.text or "") if reference == "XML" else reference)
        raise damaged(f"its references go round in a circle, or more than {limits.NESTING} deep")

    def _find(self, xpath: str) -> Element:
        # ElementTree knows no position after another condition, and takes the first match anyway.
        path = re.sub(r"\]\[1\]", "]", re.sub(r"^(/Xdmf(?=/)|(?=//))", ".", xpath.strip()))
        try:
            found = self.root.find(path)
        except SyntaxError:
            found = None
        if found is None:
            raise damaged(f"the reference '{xpath.strip()[:100]}' leads nowhere")
        return found


def _kind(item: Element) -> np.dtype:
    name = setting(item, "NumberType", "DataType", default="float")
    size = "1" if "char" in name else setting(item, "Precision", default="4")
    order = ">" if setting(item, "Endian") == "big" else "<"
    return np.dtype(order + {"f": "f", "u": "u"}.get(name[:1], "i") + size)


def _from_hdf5(path: Path, name: str) -> NDArray:
    from fe_refuge.support.hdf5 import h5py

    check_file(path, 2**62)  # a long time series may be of any size: only the mesh is read
    try:
        with h5py.File(path, "r", locking=False) as file:
            dataset = file[name]
            limits.check_size(8 * dataset.size, limits.FILE_BYTES, "bytes in an array")
            return dataset[...]
    except (OSError, KeyError, RuntimeError, AttributeError) as error:
        raise damaged(f"'{name}' cannot be read from {path.name} ({error})") from None
