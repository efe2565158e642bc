"""Rasters in whole cases, each against a twin that does without them or their keys."""

from pathlib import Path

import numpy as np
import pytest
from cases import box, case, model, script, solve
from mapfiles import geojson
from rasterfiles import write
from rasterio.transform import Affine

import fe_refuge
from fe_refuge.output.plots.selection import figures

FOLDERS = Path(__file__).parent / "rasters"
LOOSE = {"solver": {"tolerance": 1e-2}}
UTM = Affine(500, 0, 495_000, 0, -500, 5_205_000)


def solved(folder, name="case"):
    return fe_refuge.solve(fe_refuge.load_case(FOLDERS / folder / f"{name}.toml"))


def over_box(path, values, **keys):
    """A habitat whose pixels just cover the rectangle of 8 by 6."""
    rows, columns = values.shape[-2:]
    return {"raster": write(path, values, Affine(8 / columns, 0, 0, 0, -6 / rows, 6)), **keys}


def mosaic(rows=240, columns=320):
    return np.random.default_rng(0).choice(np.uint8([1, 4]), (rows, columns))


@pytest.mark.parametrize(
    ("folder", "action", "tolerance"),
    [
        ("ascii_grid", 13.881, 1e-6),
        ("raster_clipped_to_outline", 13.881, 1e-4),
        ("undeclared_fill_value", 13.881, 1e-4),
        ("lattice_point_samples_raster", 10.81, 3e-3),
    ],
)
def test_raster_gives_the_action_of_its_clean_twin(folder, action, tolerance):
    result, twin = solved(folder), solved(folder, "clean")
    assert result.action == pytest.approx(twin.action, rel=tolerance)
    assert result.action == pytest.approx(action, rel=2e-3)
    assert not [each for each in result.warnings if "habitat." in each]


@pytest.mark.parametrize(
    ("folder", "mark"), [("undeclared_nodata_message", -9999), ("undeclared_nodata_silent", 65535)]
)
def test_undeclared_mark_is_named_with_its_file_and_place(folder, mark):
    with pytest.raises(
        fe_refuge.InputError, match=rf"habitat\.tif holds {mark} in .* at \(501250, "
    ):
        solved(folder)


def test_each_key_has_a_twin_with_a_plain_raster(tmp_path):
    codes = np.random.default_rng(0).choice(np.int16([41, 42, 90]), (24, 32))
    plain = np.select([codes == 41, codes == 42], [2.0, 2.5], 26.5 / 9)
    holed = plain.copy()
    holed[codes == 90] = -5
    habitats = [
        over_box(tmp_path / "plain.tif", plain),
        over_box(tmp_path / "a.tif", codes, classes={"41": 2, "42": 2.5, "other": 26.5 / 9}),
        over_box(tmp_path / "b.tif", np.sqrt(plain - 1), formula="1 + value^2"),
        over_box(tmp_path / "c.tif", np.stack([holed, plain]), band=2),
    ]
    first, *others = (solve(model("sis", R0=each), box(8, 6, spacing=1)) for each in habitats)
    assert [each.action for each in others] == pytest.approx([first.action] * 3, rel=1e-9)
    holed, plain[5:9, 5:9] = plain.copy(), 0.5
    holed[5:9, 5:9] = -5
    habitats = (
        over_box(tmp_path / "d.tif", plain),
        over_box(tmp_path / "e.tif", holed, nodata=-5, fill=0.5),
    )
    first, second = (solve(model("sis", R0=each), box(8, 6, spacing=1)) for each in habitats)
    assert second.action == pytest.approx(first.action, rel=1e-9)


@pytest.mark.parametrize("scale", [1, 2])
def test_site_takes_the_mean_of_its_square(tmp_path, scale):
    refuge = box(8, 6, spacing=scale, scale=scale)
    fields = solve(model("sis", R0=over_box(tmp_path / "a.tif", mosaic())), refuge).fields
    columns, rows = (fields.points[:, :2] // scale).astype(int).T
    means = mosaic().reshape(6, 40, 8, 40).mean(axis=(1, 3))[::-1]
    assert fields.steady["habitat R0"] == pytest.approx(means[rows, columns], rel=1e-12)


@pytest.mark.parametrize("degree", [1, 2])
def test_coarse_cell_takes_the_mean_of_its_pixels(tmp_path, degree):
    """Every corner of a cell lies on a good stripe, which is a fifth of the whole."""
    stripes = np.tile([6.0, 1, 1, 1, 1, 1, 1, 1, 1, 6], (240, 64))
    mesh = {"size": 0.5, "degree": degree}
    result = solve(model("sis", R0=over_box(tmp_path / "a.tif", stripes)), box(8, 6), mesh=mesh)
    twin = solve(model("sis", R0=2), box(8, 6), mesh=mesh)
    assert result.action == pytest.approx(twin.action, rel=2e-3)


def test_averaging_keeps_a_smooth_habitat_smooth(tmp_path):
    x = np.tile(np.arange(320) + 0.5, (240, 1)) / 40
    habitat, mesh = over_box(tmp_path / "a.tif", 2.5 + np.sin(x)), {"size": 0.5}
    twin = solve(model("sis", R0="2.5 + sin(x)"), box(8, 6), mesh=mesh)
    result = solve(model("sis", R0=habitat), box(8, 6), mesh=mesh)
    assert result.action == pytest.approx(twin.action, rel=1e-4)


def test_diffusion_is_checked_before_it_is_averaged(tmp_path):
    habitat = over_box(tmp_path / "a.tif", mosaic())
    species = {"name": "sis", "diffusion": habitat}
    assert (
        "above its geometric mean" in fe_refuge.inspect_mesh(case(species, box(8, 6))).warnings[0]
    )
    species["diffusion"] = habitat | {"formula": "value - 1"}
    with pytest.raises(fe_refuge.InputError, match=r"a\.tif .* 1 there gives 0, .* positive"):
        fe_refuge.inspect_mesh(case(species, box(8, 6)))


@pytest.mark.parametrize(
    ("outside", "options", "keys"),
    [
        (-1, {"nodata": -1}, {}),
        (0.3, {}, {"above": 0.3}),
        (7, {}, {"nodata": 7, "band": 1}),
        (-9999, {}, {}),
    ],
)
def test_raster_as_the_refuge_is_the_outline_of_its_pixels(tmp_path, outside, options, keys):
    values = np.full((20, 24), outside, dtype="float32")
    values[2:18, 2:22], values[8:10, 6:8], values[0, 0] = 0.8, outside, 0.9
    path = write(tmp_path / "a.tif", values, UTM, crs="EPSG:32633", **options)
    found = fe_refuge.inspect_mesh(fe_refuge.Refuge(file=path, **keys))

    def ring(left, top, right, bottom):
        corners = [(left, top), (right, top), (right, bottom), (left, bottom), (left, top)]
        return [UTM @ each for each in corners]

    outline = geojson(tmp_path, [ring(2, 2, 22, 18), ring(6, 8, 8, 10)], [ring(0, 0, 1, 1)])
    twin = fe_refuge.Refuge(file=outline, crs="EPSG:32633")
    assert found.part_measures == pytest.approx(fe_refuge.inspect_mesh(twin).part_measures)
    assert (found.holes, found.measure) == (1, pytest.approx(79.25, rel=1e-3))
    assert ["-9999" in each for each in found.warnings] == [True] * (outside == -9999)
    if "above" in keys:
        own = model("sis", R0={"raster": path, "formula": "5*value"})
        expected = solve(model("sis", R0=4), twin, **LOOSE).action
        assert solve(own, {"file": path, **keys}, **LOOSE).action == pytest.approx(
            expected, rel=2e-3
        )


@pytest.mark.parametrize(
    ("keys", "words"),
    [({"above": 5}, "no pixel above 5"), ({"select": {"a": 1}}, "not to a raster")],
)
def test_raster_refuge_is_refused_in_plain_words(tmp_path, keys, words):
    path = write(tmp_path / "a.tif", mosaic(4, 4), UTM, crs="EPSG:32633")
    with pytest.raises(fe_refuge.InputError, match=words):
        fe_refuge.inspect_mesh(fe_refuge.Refuge(file=path, **keys))


@pytest.mark.parametrize(
    ("habitat", "words"),
    [
        ({"field": "a", "formula": "value"}, "formula: this applies only beside 'raster'"),
        ({"raster": "a", "formula": "x*value"}, "'x' is not known"),
        ({"raster": "a", "formula": "value", "classes": {1: 1}}, "not both"),
        ({"raster": "a", "classes": {"forest": 1}}, "classes.forest: a class is the number"),
        ({"raster": "a", "classes": {"1": 1, "1.0": 2}}, "listed twice"),
    ],
)
def test_bad_keys_are_refused(habitat, words):
    with pytest.raises(fe_refuge.InputError, match=words):
        case(model("sis", R0=habitat), box(8, 6))


@pytest.mark.parametrize("spacing", [None, 1])
def test_mesh_gives_each_range_and_the_report_draws_it(tmp_path, spacing):
    species = model("sis", R0=over_box(tmp_path / "a.tif", mosaic())) | {"diffusion": "0.1 + x/10"}
    subject = case(species, box(8, 6, spacing=spacing), **LOOSE)
    found = fe_refuge.inspect_mesh(subject)
    assert found.as_json()["habitat"] == {
        "R0": {"minimum": 1, "mean": pytest.approx(mosaic().mean(), rel=1e-3), "maximum": 4},
        "diffusion": pytest.approx({"minimum": 0.1, "mean": 0.5, "maximum": 0.9}),
    }
    assert "0.1 to 0.9, mean 0.5" in str(found)
    found.save(tmp_path / "out")
    stored = fe_refuge.load_result(tmp_path / "out")
    assert stored.habitat == found.habitat
    drawn = fe_refuge.solve(subject) if spacing else stored
    assert {"habitat-R0", "habitat-diffusion"} <= set(figures(drawn))


ON_RANKS = """
import json, sys
import fe_refuge

def load(folder, changes):
    path = f"{sys.argv[1]}/{folder}/case.toml"
    return fe_refuge.load_case(path, {"model.capacity": None, **changes})

mosaic = "lattice_point_samples_raster"
meshed = load(mosaic, {"refuge.spacing": None, "mesh.size": 3})
shown = fe_refuge.inspect_mesh(meshed)
found = [fe_refuge.solve(each).action for each in (load(mosaic, {}), meshed)]
try:
    fe_refuge.solve(load("undeclared_nodata_silent", {}))
except fe_refuge.InputError as error:
    refusals = shown.comm.allreduce(int("65535" in str(error)))
if shown.comm.rank == 0:
    print(json.dumps([*found, shown.habitat["B"].mean, refusals]))
"""


def test_two_ranks_agree_with_one(tmp_path):
    path = FOLDERS / "lattice_point_samples_raster" / "case.toml"
    meshed = fe_refuge.load_case(path, {"refuge.spacing": None, "mesh.size": 3})
    actions = [fe_refuge.solve(each).action for each in (fe_refuge.load_case(path), meshed)]
    expected = [*actions, fe_refuge.inspect_mesh(meshed).habitat["B"].mean, 2]
    found = script(tmp_path / "ranks.py", ON_RANKS, FOLDERS, ranks=2)
    assert found == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(("mark", "formula"), [(-1, "value/10"), (255, "5 - value/10")])
def test_a_suspected_mark_is_named_when_it_makes_a_rate_negative(tmp_path, mark, formula):
    values = np.tile(np.arange(20, 28, dtype="int16"), (6, 1))
    values[2:4, 3:5] = mark
    births = over_box(tmp_path / "a.tif", values, formula=formula)
    with pytest.raises(fe_refuge.InputError, match=rf"negative.*a\.tif holds {mark} in 4 pixels"):
        fe_refuge.solve(case(model("verhulst", B=births), {"shape": "rectangle", "size": [8, 6]}))
    with pytest.raises(fe_refuge.InputError, match="negative") as later:
        fe_refuge.solve(case(model("verhulst", B="x - 1"), {"shape": "rectangle", "size": [8, 6]}))
    assert "a.tif" not in str(later.value)


@pytest.mark.parametrize(("other", "doubted"), [(1, True), (0, False)])
def test_255_in_a_mask_is_doubted_unless_the_rest_is_zero(tmp_path, other, doubted):
    values = np.full((6, 8), other, dtype="uint8")
    values[:, :3] = 255
    births = over_box(tmp_path / "a.tif", values, formula="2 + value")
    as_habitat = case(model("verhulst", B=births), {"shape": "rectangle", "size": [8, 6]})
    mask = write(tmp_path / "b.tif", values, UTM, crs="EPSG:32633")
    as_refuge = case(model("verhulst", B=2.0), {"file": mask, "above": 0.5})
    for each in (as_habitat, as_refuge):
        assert ("holds 255 in 18" in " ".join(fe_refuge.inspect_mesh(each).warnings)) == doubted
