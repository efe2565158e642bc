"""Derivatives and maps against finite differences."""

import numpy as np
import pytest
from cases import ROOT, box, case, interval, model

import fe_refuge

TIGHT = {"tolerance": 1e-6}
NUMBERS = {"rate": 1.5, "diffusion": 0.8}


def slope(base, key, value):
    up, down = (
        fe_refuge.solve(base.changed({key: value * (1 + step)})).action for step in (2e-3, -2e-3)
    )
    return (up - down) / (4e-3 * value)


@pytest.mark.parametrize(
    ("name", "parameter", "value"), [("sis", "R0", 2.0), ("allee", "gamma", 0.75)]
)
def test_derivatives(name, parameter, value):
    refuge = interval(8, boundaries={"east": {"robin": 0.5}})
    base = case(model(name, **{parameter: value}) | NUMBERS, refuge, solver=TIGHT)
    expected = {key: slope(base, f"model.{key}", number) for key, number in NUMBERS.items()}
    expected |= {
        parameter: slope(base, f"model.parameters.{parameter}", value),
        "scale": slope(base, "refuge.scale", 1),
    }
    assert fe_refuge.solve(base, sensitivity=True).sensitivity == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    "jumps",
    [{"+1": "2*q", "-1": "d*q + 2*q^2"}, {"+1": "3*q^2", "-1": "d*q + 1.5*q^3"}],
    ids=["I", "II"],
)
def test_maps(jumps):
    base = case(
        {"jumps": jumps, "parameters": {"d": 1}}, interval(8), mesh={"size": 0.1}, solver=TIGHT
    )
    fields = fe_refuge.solve(base, sensitivity=True).fields
    order = np.argsort(fields.points[:, 0])
    x, gain = fields.points[order, 0], fields.steady["habitat_gain"][order]
    better, worse = (
        fe_refuge.solve(
            base.changed({"model.parameters.d": f"1 - {height}*exp(-(x - 2)^2)"})
        ).action
        for height in (0.01, -0.01)
    )
    assert np.trapezoid(gain * np.exp(-((x - 2) ** 2)), x) == pytest.approx(
        (better - worse) / 0.02, rel=0.01
    )
    edges = fields.steady["edge_gain"][order]
    assert edges[-1] == pytest.approx(
        slope(base.changed({"mesh": None}), "refuge.length", 8), rel=0.01
    )
    assert not edges[1:-1].any()


def test_the_edge_map_of_one_side_is_the_gain_from_moving_it():
    base = case("transcritical", box(8, 6), solver={"tolerance": 1e-5})
    fields = fe_refuge.solve(base, sensitivity=True).fields
    east = np.flatnonzero(np.isclose(fields.points[:, 0], 8))
    east = east[np.argsort(fields.points[east, 1])]
    total = np.trapezoid(fields.steady["edge_gain"][east], fields.points[east, 1])
    assert total == pytest.approx(slope(base, "refuge.size.0", 8), rel=0.01)


def test_an_outline_gets_gis_layers_in_its_own_coordinates(tmp_path):
    pyogrio = pytest.importorskip("pyogrio")
    island = case({"name": "sis", "diffusion": 12}, {"file": ROOT / "meshes" / "island.geojson"})
    fe_refuge.solve(island, sensitivity=True).save(tmp_path)
    for layer in ("habitat_gain", "edge_gain"):
        info = pyogrio.read_info(tmp_path / "sensitivity.gpkg", layer=layer)
        assert list(info["fields"]) == [layer]
        assert info["total_bounds"] == pytest.approx((-25, -40, -25, -40), abs=0.3)
    assert "report.html" in str(fe_refuge.report(tmp_path))
