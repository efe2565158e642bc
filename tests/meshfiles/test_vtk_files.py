import base64
import struct

import pytest
from mesh_samples import (
    SQUARE,
    measure,
    parts,
    read,
    refusal,
    region_measures,
    spatial,
    write_rectangle,
)

from fe_refuge.refuge.meshfiles.reading import read_mesh

HEADER = "# vtk DataFile Version 3.0\n\nASCII\n"


def piece(shift, kind=9, points=None):
    corners = " ".join(f"{x + shift} {y} 0" for x, y in SQUARE)
    points = points or f'format="ascii">{corners}'
    return f"""<Piece NumberOfPoints="4" NumberOfCells="1">
<Points><DataArray type="Float64" NumberOfComponents="3" {points}</DataArray></Points>
<Cells><DataArray type="Int32" Name="connectivity">0 1 2 3</DataArray>
<DataArray type="Int32" Name="offsets">4</DataArray>
<DataArray type="UInt8" Name="types">{kind}</DataArray></Cells>
<PointData><DataArray type="Float32" Name="side">{f"{shift} " * 4}</DataArray></PointData>
</Piece>"""


def vtu(*pieces, options=""):
    body = f"<UnstructuredGrid>{''.join(pieces)}</UnstructuredGrid>"
    return f'<VTKFile type="UnstructuredGrid" {options}>{body}</VTKFile>'


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.vtu", {"binary": False}),
        ("a.vtu", {"compression": None}),
        ("a.vtu", {"compression": "zlib", "header_type": "UInt64"}),
        ("a.vtu", {"compression": "lzma"}),
        *(
            ("a.vtk", {"file_format": f, "binary": b})
            for f in ("vtk42", "vtk")
            for b in (False, True)
        ),
    ],
)
def test_every_encoding_gives_the_same_mesh(tmp_path, name, options):
    mesh = read_mesh(write_rectangle(tmp_path / name, **options))
    assert region_measures(mesh) == {1: 2, 2: 4}
    assert (mesh.fields["height"] == mesh.points[mesh.cells, 1]).all()


def test_pieces_are_joined_and_keep_their_own_values(tmp_path):
    mesh = read(tmp_path / "a.vtu", vtu(piece(0), piece(1)))
    assert (measure(mesh), parts(mesh)) == (pytest.approx(2), 1)
    assert mesh.fields["side"].tolist() == [[0] * 3] * 2 + [[1] * 3] * 2


def test_a_parallel_file_lists_its_pieces(tmp_path):
    listing = (
        '<VTKFile type="PUnstructuredGrid"><Piece Source="0.vtu"/><Piece Source="1.vtu"/></VTKFile>'
    )
    (tmp_path / "0.vtu").write_text(vtu(piece(0)))
    assert "1.vtu: there is no such file" in refusal(tmp_path / "a.pvtu", listing)
    (tmp_path / "1.vtu").write_text(vtu(piece(1)))
    assert measure(read_mesh(tmp_path / "a.pvtu")) == pytest.approx(2)


@pytest.mark.parametrize(("encoding", "encode"), [("raw", bytes), ("base64", base64.b64encode)])
def test_appended_data(tmp_path, encoding, encode):
    stored = encode(struct.pack(">I", 96)) + encode((3 * spatial(SQUARE)).astype(">f8").tobytes())
    text = vtu(piece(0, points='format="appended" offset="0">'), options='byte_order="BigEndian"')
    tail = b'<AppendedData encoding="%b">\n_%b\n</AppendedData></VTKFile>' % (
        encoding.encode(),
        stored,
    )
    mesh = read(tmp_path / "a.vtu", text.encode().replace(b"</VTKFile>", tail))
    assert measure(mesh) == pytest.approx(9)


def test_an_array_that_unpacks_past_the_limit_is_refused_unopened(tmp_path):
    header = base64.b64encode(struct.pack("<4I", 1, 2**32 - 1, 0, 8)).decode()
    text = vtu(
        piece(0, points=f'format="binary">{header}'), options='compressor="vtkZLibDataCompressor"'
    )
    assert "the limit is" in refusal(tmp_path / "a.vtu", text)


def test_cells_of_higher_order_are_refused(tmp_path):
    assert "type 68 with 4 nodes" in refusal(tmp_path / "a.vtu", vtu(piece(0, kind=68)))


@pytest.mark.parametrize(
    "body",
    [
        "DATASET STRUCTURED_POINTS\nDIMENSIONS 4 2 1\nORIGIN 0 0 0\nSPACING 1 2 1\n",
        "DATASET RECTILINEAR_GRID\nDIMENSIONS 3 2 1\nX_COORDINATES 3 float\n0 1 3\n"
        "Y_COORDINATES 2 float\n0 2\nZ_COORDINATES 1 float\n0\n",
        "DATASET POLYDATA\nPOINTS 4 float\n0 0 0 3 0 0 3 2 0 0 2 0\nMETADATA\nINFORMATION 0\n\n"
        "METADATA\nINFORMATION 0\n\n"
        "POLYGONS 1 5\n4 0 1 2 3\nCELL_DATA 1\nVECTORS wind float\n1 2 3\n",
    ],
)
def test_other_legacy_data_sets(tmp_path, body):
    assert measure(read(tmp_path / "a.vtk", HEADER + body)) == pytest.approx(6)
