"""The keys `kernel` and `columns`, against twins that do without them."""

import json
from itertools import combinations
from math import dist, exp

import pytest
from cases import case, command, model

import fe_refuge
from fe_refuge import InputError
from fe_refuge.refuge.networks.reading import read_network

VERHULST = model("verhulst", B=2.0)
PLACES = {"a": (0, 0), "b": (3, 4), "c": (1, 2), "d": (4, 1)}
PONDS = "name,size,loss,x,y\na,2,0.1,0,0\nb,1,0.4,3,4\nc,3.5,0,1,2\nd,1.5,0.2,4,1\n"
KERNEL = "exp(-distance/2)"


def links(title, of_distance):
    rows = (
        f"{a},{b},{of_distance(dist(PLACES[a], PLACES[b]))}" for a, b in combinations(PLACES, 2)
    )
    return "\n".join([f"from,to,{title}", *rows])


RATES = links("rate", lambda distance: exp(-distance / 2))


@pytest.fixture
def network(tmp_path):
    def network(**keys):
        for key in keys.keys() & {"links", "patches"}:
            (tmp_path / f"{key}.csv").write_text(keys[key])
            keys[key] = tmp_path / f"{key}.csv"
        return case(VERHULST, {"shape": "network", **keys})

    return network


@pytest.mark.parametrize(
    "keys",
    [
        {"patches": PONDS, "kernel": KERNEL},
        {"patches": PONDS + "Total,8,,,\n", "kernel": KERNEL},
        {
            "patches": PONDS,
            "kernel": "exp(-distance/2000)",
            "links": links("distance", lambda d: 1000 * d),
        },
        {"patches": PONDS, "kernel": KERNEL, "links": links("", lambda _: "")},
        {
            "patches": PONDS.replace("name,size,loss,x,y", "Id,Area (ha),size,y,x"),
            "links": RATES.replace("from,to,rate", "source,target,weight"),
            "columns": {"name": "id", "size": "Area (ha)", "loss": "size", "x": "y", "y": "x"}
            | {"from": "source", "to": "target", "rate": "weight"},
        },
    ],
    ids=["places", "places and a total", "distances", "pairs", "columns"],
)
def test_the_action_is_that_of_the_twin_with_rates(network, keys):
    twin = fe_refuge.solve(network(links=RATES, patches=PONDS))
    assert fe_refuge.solve(network(**keys)).action == pytest.approx(twin.action, rel=1e-9)


def test_two_ranks_give_the_action_of_one(network, tmp_path):
    alone = fe_refuge.solve(network(patches=PONDS, kernel=KERNEL))
    (tmp_path / "case.toml").write_text(
        '[model]\nname = "verhulst"\nparameters = { B = 2.0 }\n'
        f'[refuge]\nshape = "network"\npatches = "patches.csv"\nkernel = "{KERNEL}"\n'
    )
    done = command("solve", tmp_path / "case.toml", "--json", ranks=2)
    assert json.loads(done.stdout)["action"] == pytest.approx(alone.action, rel=1e-6)


def test_places_in_degrees_are_kilometres_apart(tmp_path):
    (tmp_path / "p.csv").write_text("name,Longitude,lat_dd\na,179.5,0\nb,-179.5,0\nc,0,90\n")
    columns = {"x": "longitude", "y": "lat_dd"}
    found = read_network(None, tmp_path / "p.csv", [], "1/distance", columns)
    assert 1 / found.rates == pytest.approx([40030 / 360, 40030 / 4, 40030 / 4], rel=1e-4)
    assert "kilometres" in found.warnings[0]


@pytest.mark.parametrize(
    ("kernel", "warning"),
    [("exp(-1000*distance)", "check that the kernel is in their unit"), ("exp(distance)", "grows")],
)
def test_an_unlikely_kernel_gets_a_warning(tmp_path, kernel, warning):
    (tmp_path / "p.csv").write_text(PONDS)
    assert warning in read_network(None, tmp_path / "p.csv", [], kernel).warnings[0]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "refuge.links: this is missing.*'kernel'"),
        ({"kernel": "exp(-d)"}, "refuge.kernel: the name 'd' is not known"),
        ({"kernel": 0.5}, "refuge.kernel: 0.5 is not in quotes"),
        ({"kernel": "1 - distance/4"}, "is -0.25 for 'a' and 'b', which are 5 apart"),
        ({"kernel": "1/distance", "patches": PONDS + "e,1,0,0,0"}, "is inf for 'a' and 'e'"),
        ({"kernel": KERNEL, "patches": "name,lon,lat\na,1,2"}, "no columns x and y"),
        ({"kernel": KERNEL, "patches": "X,name\n1,a\n2,b"}, "R's row numbers"),
        ({"kernel": KERNEL, "patches": PONDS + "e,8,0.7,8,7"}, "like a row of totals"),
        ({"kernel": KERNEL, "links": RATES}, "no column 'distance'"),
        ({"links": RATES, "columns": {"size": "area"}}, "no column 'area', which refuge.columns"),
        ({"links": RATES, "columns": {"area": "size"}}, "refuge.columns.area: this case reads no"),
        ({"links": RATES, "columns": {"size": 2}}, "Give refuge.columns.name a number too"),
        ({"links": RATES, "columns": {"size": 0}}, "refuge.columns.size: must be greater"),
    ],
)
def test_faulty_keys_are_refused(network, keys, message):
    with pytest.raises(InputError, match=message):
        fe_refuge.solve(network(**{"patches": PONDS} | keys))


def test_a_case_without_the_keys_is_stored_without_them(network):
    assert not network(links=RATES).as_json()["refuge"].keys() & {"kernel", "columns"}


@pytest.mark.parametrize(
    ("places", "doubted"),
    [
        (("15.01,47.02", "15.3,47.1"), True),
        (("-71.2,-3.5", "-70.9,-3.1"), True),
        (("0.5,1.5", "3.5,4"), False),
        (("500.5,5200.5", "503,5201"), False),
    ],
)
def test_degrees_under_x_and_y_are_warned_of(tmp_path, places, doubted):
    (tmp_path / "p.csv").write_text("name,X,Y\na,{}\nb,{}\n".format(*places))
    network = read_network(None, tmp_path / "p.csv", ["B"], "exp(-distance/2)")
    assert ("look like degrees" in " ".join(network.warnings)) == doubted
