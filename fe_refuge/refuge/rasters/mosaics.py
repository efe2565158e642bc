"""A VRT file that joins or stacks local rasters, written anew so that it names nothing else."""

from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import Element, tostring

from fe_refuge.refuge.rasters.staging import read_xml
from fe_refuge.support.errors import InputError

# GDAL takes an attribute and an element of one name alike, so both are held to a list.
_KEPT = {
    *("VRTDataset", "rasterXSize", "rasterYSize", "SRS", "dataAxisToSRSAxisMapping"),
    *("GeoTransform", "VRTRasterBand", "MaskBand", "dataType", "band", "blockXSize", "blockYSize"),
    *("Description", "NoDataValue", "HideNoDataValue", "ColorInterp", "Offset", "Scale"),
    *("SimpleSource", "ComplexSource", "resampling", "SourceFilename", "SourceBand"),
    *("SourceProperties", "RasterXSize", "RasterYSize", "DataType", "BlockXSize", "BlockYSize"),
    *("SrcRect", "DstRect", "xOff", "yOff", "xSize", "ySize"),
    *("NODATA", "UseMaskBand", "ScaleOffset", "ScaleRatio", "LUT"),
}
_DROPPED = {
    *("Metadata", "Histograms", "ColorTable", "CategoryNames", "GDALRasterAttributeTable"),
    *("Overview", "OverviewList", "UnitType", "relativeToVRT", "shared", "coordinateEpoch"),
}
_REMEDY = "Save it as a GeoTIFF (gdal_translate a.vrt a.tif)."


def is_mosaic(start: bytes) -> bool:
    return b"<VRTDataset" in start


def rewrite(path: Path, staged: Path, admit: Callable[[Path], str]) -> None:
    """Replace the link `staged`. `admit` checks a source, and gives GDAL's name for it."""
    root = read_xml(staged, path)
    for element in root.iter():
        _prune(path, element)
    sources = list(root.iter("SourceFilename"))
    if not sources:
        raise InputError(f"{path} is a VRT file with no sources, and no GeoTIFF. {_REMEDY}")
    for source in sources:
        source.text = admit(_local(path, (source.text or "").strip()))
    staged.unlink()
    staged.write_text(tostring(root, encoding="unicode"), encoding="utf-8")


def _prune(path: Path, element: Element) -> None:
    element[:] = [child for child in element if child.tag not in _DROPPED]
    element.attrib = {key: each for key, each in element.attrib.items() if key not in _DROPPED}
    for name in (element.tag, *element.attrib):
        if name not in _KEPT or "SourceFilename" in element.attrib:
            raise InputError(
                f"{path} uses '{name}', and only VRT files that join or stack rasters are read. "
                f"{_REMEDY}"
            )


def _local(path: Path, name: str) -> Path:
    source = path.parent / name.replace("\\", "/")
    if "://" in name or name.startswith("/vsi") or not source.exists():
        raise InputError(
            f"{path} refers to {name[:200]!r}, which is no file on this computer, and references "
            f"to anything else are not followed. Put the file there. Or: {_REMEDY}"
        )
    return source
