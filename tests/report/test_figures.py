import sys
from dataclasses import replace
from io import BytesIO
from types import SimpleNamespace

import numpy as np
import pytest
from cases import launch
from matplotlib.text import Text
from report_samples import CASES, having, made, network, solved, square, with_fields

import fe_refuge
from fe_refuge.output.plots import charts
from fe_refuge.output.plots.fields import Scene
from fe_refuge.output.plots.geometry import facets
from fe_refuge.output.plots.portrait import portrait
from fe_refuge.output.plots.selection import figures

NO_MATHS = r"$\nonsense{$"


def scene_of(answer):
    return Scene(answer.fields, answer.case["refuge"])


def established(scene):
    return next(scene.states("solve")).figure


def drawn_texts(figure):
    figure.savefig(BytesIO(), format="raw", dpi=30)
    return {text.get_text() for text in figure.findobj(Text)}


def test_a_line_is_drawn_from_its_values():
    answer = solved("line")
    found = figures(answer)
    assert {"refuge", "established", "path_density", "path_momentum", "portrait"} <= set(found)
    x, density = found["established"].axes[0].lines[0].get_data()
    at_nodes = np.interp(answer.fields.points[:, 0], x, density)
    assert at_nodes == pytest.approx(answer.fields.steady["density"], abs=1e-3)
    halfway = found["path_density"].axes[0].lines[0].get_ydata()
    assert halfway.max() / density.max() == pytest.approx(0.5, abs=0.1)


def test_separate_stretches_of_a_line_are_not_joined():
    scene = Scene(made([[3], [2], [0], [1]], [[0, 1], [2, 3]], 1), {})
    heights = established(scene).axes[0].lines[0].get_ydata()
    assert heights == pytest.approx([1, 2, np.nan, 3, 4], nan_ok=True)


def test_a_solid_is_cut_three_ways_through_its_peak():
    scene = scene_of(solved("box"))
    peaks = [np.nanmax(axes.images[0].get_array()) for axes in established(scene).axes[:3]]
    assert peaks == pytest.approx([scene.fields.steady["density"].max()] * 3, rel=0.05)


def test_a_closed_surface_is_seen_from_both_sides():
    scene = Scene(facets(solved("box").fields), {})
    scene = Scene(replace(scene.fields, steady={"density": scene.fields.points[:, 2]}), {})
    above, below = (axes.images[-1].get_array().mean() for axes in established(scene).axes[:2])
    assert above > 3.5 > below


def test_the_nucleus_shares_the_scale_and_draws_the_focus():
    fields = square(5)
    nucleus = fields.steady["density"] - 0.5 * (np.arange(25) == 7)
    scene = Scene(replace(fields, steady={**fields.steady, "nucleus": nucleus}), {})
    limits = {p.name: p.figure.axes[0].images[0].get_clim() for p in scene.states("solve")}
    assert limits == {"established": (0, 2), "nucleus": (0, 2)}
    assert scene.place == "x = 0.25, y = 0.5"


@pytest.mark.parametrize("name", ["line", "disc", "box"])
def test_both_sensitivity_maps_are_drawn(name):
    fields = solved(name).fields
    empty = 1.0 * (np.abs(fields.steady["density"]) < 1e-12)
    steady = {"habitat_gain": fields.steady["density"], "edge_gain": empty}
    plots = Scene(replace(fields, steady=steady), {}).gains()
    for plot, label in zip(plots, ["habitat gain", "edge gain"], strict=True):
        assert label in drawn_texts(plot.figure)


@pytest.mark.parametrize(
    ("points", "links"),
    [([[0, 0]], []), ([[0, 0]] * 3, []), ([[0, 0], [1, 2], [2, 0]], [[0, 1], [1, 2]])],
    ids=["one site", "no places", "linked"],
)
def test_sites_lie_apart_under_their_literal_names(points, links):
    names = (NO_MATHS, "b", "c")[: len(points)]
    figure = established(scene_of(network(names, points, links)))
    assert set(names) <= drawn_texts(figure)
    assert len(np.unique(figure.axes[0].collections[0].get_offsets(), axis=0)) == len(points)


def test_a_flat_lattice_has_a_square_for_each_site():
    answer = network(tuple("abcdef"), list(np.ndindex(3, 2)), [[0, 1]], "lattice")
    assert established(scene_of(answer)).axes[0].images[0].get_array().tolist() == [[1, 2, 3]] * 2


def test_a_lone_site_is_a_dot_and_a_ring_is_one_line():
    lone = scene_of(network(("a",), [[1]], [[0, 0]], "lattice"))
    assert established(lone).axes[0].collections[0].get_array().tolist() == [2]
    ring = scene_of(network(tuple("abc"), [[0], [1], [2]], [[0, 1], [1, 2], [2, 0]], "lattice"))
    assert established(ring).axes[0].lines[0].get_ydata().tolist() == [1, 2, 2, 3]


def test_the_portrait_shows_the_one_site_instanton():
    (plot,) = portrait(solved("line").case["model"], None)
    q, p = plot.figure.axes[0].collections[-1].get_paths()[0].vertices.T
    assert p == pytest.approx(-np.log(2 * (1 - q)), abs=1e-3)
    assert q.min() < 0.01 and q.max() > 0.5


@pytest.mark.parametrize(
    ("model", "words", "drawn"),
    [
        ({"name": "sis", "parameters": {"R0": "2 + x/3"}}, "R0 = 3 (the habitat varies", True),
        ({"name": "sis", "parameters": {"R0": {"regions": {"a": 0.5, "b": 3}}}}, "'b'", True),
        ({"name": "sis", "parameters": {"R0": 0.5}}, "R0 = 0.5", True),
        ({"name": "saddle-node"}, "One site", True),
        ({"name": "sis", "parameters": {"R0": {"field": "quality"}}}, "vary by a map", False),
        ({"name": "uninstalled"}, "No model named 'uninstalled'", False),
        ({"definition": "jumps +1 at q"}, "Python object", False),
    ],
)
def test_the_portrait_says_what_it_shows_or_why_it_is_missing(model, words, drawn):
    (plot,) = portrait(model, scene_of(solved("line")))
    assert words in plot.caption
    assert (plot.figure is not None) == drawn


def test_sensitivities_and_meshes_are_charted():
    meshes = [SimpleNamespace(unknowns=n, action=1 + 1 / n, error=2 / n) for n in (10, 40)]
    answer = having(solved("empty"), sensitivity={NO_MATHS: -2.0, "scale": 3.0}, convergence=meshes)
    found = figures(answer)
    assert {NO_MATHS, "-2", "3"} <= drawn_texts(found["sensitivity"])
    assert found["convergence"].axes[0].lines[0].get_xydata().tolist() == [[10, 1.1], [40, 1.025]]


def test_scans_are_sorted_and_mark_their_failures():
    rows = [{"a": a, NO_MATHS: 1, "status": "converged", "action": a / 2} for a in (3, 1)]
    rows.append({"a": 2, NO_MATHS: 1, "status": "error", "message": "No luck."})
    (curve,) = charts.scan(["a"], rows)
    actions, failures = curve.figure.axes[0].lines
    assert list(actions.get_ydata()) == pytest.approx([0.5, np.nan, 1.5], nan_ok=True)
    assert list(failures.get_xdata()) == [2]
    (grid,) = charts.scan(["a", NO_MATHS], rows)
    assert grid.figure.axes[0].collections[0].get_array().tolist() == [[0.5, None, 1.5]]
    assert NO_MATHS in drawn_texts(grid.figure)


def test_only_answers_have_figures():
    with pytest.raises(fe_refuge.InputError, match="load_result"):
        figures(fe_refuge.Case(**CASES["line"]))


ON_TWO_RANKS = """
import sys
from pathlib import Path
import fe_refuge

folder = Path(sys.argv[1])
answer = fe_refuge.load_result(folder / "solved")
found = fe_refuge.figures(answer)
assert "matplotlib.pyplot" not in sys.modules
if answer.comm.rank == 0:
    image = found["established"].axes[0].images[0].get_array()
    assert image.count() == image.size and abs(image.mean() - 1.5) < 1e-9
else:
    assert found == {}
assert fe_refuge.report(folder / "mesh").is_file()
try:
    fe_refuge.report(folder / "nothing")
except fe_refuge.InputError:
    print("refused")
"""


def test_two_ranks_gather_their_fields_and_fail_together(tmp_path):
    with_fields(solved("line"), square(5)).save(tmp_path / "solved")
    fe_refuge.inspect_mesh(fe_refuge.Case(**CASES["line"])).save(tmp_path / "mesh")
    run = launch(sys.executable, "-m", "mpi4py", "-c", ON_TWO_RANKS, tmp_path, ranks=2)
    assert (run.returncode, run.stdout.count("refused")) == (0, 2), run.stderr


def test_the_chance_of_establishment_is_mapped():
    answer = solved("disc")
    image = figures(answer)["establishment"].axes[0].images[0].get_array()
    assert np.nanmax(image) == pytest.approx(answer.fields.steady["establishment"].max(), rel=0.01)


def test_a_solid_lattice_is_shown_by_three_layers_through_its_peak():
    refuge = {"shape": "box", "size": [9, 8, 7], "spacing": 1}
    answer = fe_refuge.solve(fe_refuge.Case(model="sis", refuge=refuge))
    density = answer.fields.steady["density"].reshape(9, 8, 7)
    layers = (density[:, :, 3], density[:, 3], density[4])
    for axes, layer in zip(figures(answer)["established"].axes, layers, strict=False):
        assert np.array(axes.images[0].get_array()) == pytest.approx(layer.T)


def test_sites_on_a_line_are_joined_only_to_their_neighbours():
    fields = made([[0], [1], [2], [5], [6]], [[0, 1], [1, 2], [2, 0], [3, 4]], 1)
    heights = established(Scene(fields, {"spacing": 1})).axes[0].lines[0].get_ydata()
    assert heights == pytest.approx([1, 2, 2, 3, np.nan, 6, 7], nan_ok=True)


@pytest.mark.parametrize("lattice", [{}, {"spacing": 0.25}])
def test_only_maps_of_outlines_are_in_kilometres(lattice):
    def labels(file):
        axes = established(Scene(square(5), {"file": file, **lattice})).axes[0]
        return axes.get_xlabel(), axes.get_ylabel()

    assert labels("a.GeoJSON") == ("x (km east of the centre)", "y (km north of the centre)")
    assert labels("a.msh") == ("x", "y")
