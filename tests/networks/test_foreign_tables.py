"""Tables as R, pandas, spreadsheets and the connectivity programs write them."""

from pathlib import Path

import numpy as np
import pytest

import fe_refuge
from fe_refuge import InputError
from fe_refuge.refuge.networks.reading import read_network

TABLES = Path(__file__).parent / "tables"
LINKS = "from,to,rate\n1,2,0.4\n1,3,0.1\n2,3,0.25\n3,4,0.3\n"
PATCHES = "name,size,loss\n1,2,0.1\n2,1,0.2\n3,3.5,0.05\n4,1.5,0.1\n"
RATES = {("1", "2"): 0.4, ("1", "3"): 0.1, ("2", "3"): 0.25, ("3", "4"): 0.3}
MATRIX = ["0,0.4,0.1,0", "0.4,0,0.25,0", "0.1,0.25,0,0.3", "0,0,0.3,0"]


@pytest.fixture
def read(tmp_path):
    def read(links=LINKS, patches=PATCHES, **keys):
        paths = []
        for name, text in (("links.csv", links), ("patches.csv", patches)):
            (tmp_path / name).write_text(text or "")
            paths.append(text and tmp_path / name)
        return read_network(*paths, ["B"], **keys)

    return read


def rates_of(network):
    pairs = [tuple(sorted(network.names[end] for end in link)) for link in network.links]
    assert len(set(pairs)) == len(pairs)
    return {pair: rate for pair, rate in zip(pairs, network.rates, strict=True) if rate}


def assert_is_the_sample(network, warning=None):
    assert network.names == ("1", "2", "3", "4")
    assert rates_of(network) == pytest.approx(RATES)
    assert network.sizes.tolist() == [2, 1, 3.5, 1.5]
    assert warning in " ".join(network.warnings) if warning else not network.warnings


def matrix(header, rows=MATRIX, label="{},"):
    return "\n".join([header, *(label.format(n) + row for n, row in enumerate(rows, 1))]) + "\n"


@pytest.mark.parametrize("folder", sorted(each.name for each in TABLES.iterdir()))
def test_a_table_gives_the_action_of_its_clean_twin(folder):
    found, clean = (
        fe_refuge.solve(fe_refuge.load_case(TABLES / folder / name))
        for name in ("case.toml", "clean.toml")
    )
    assert found.action == pytest.approx(clean.action, rel=1e-6)
    if folder == "numeric_ids_two_spellings":
        # Equal patches with no loss die as one, and each adds (1 - ln 2)/2.
        assert found.action == pytest.approx(5 * (1 - np.log(2)) / 2, rel=1e-3)


SAME_LINKS = {
    "write.csv": ('"","from","to","rate"\n"1",1,2,.4\n"2",1,3,.1\n"3",2,3,.25\n"4",3,4,.3', None),
    "write.table, filtered and sorted": (
        '"id" "from" "to" "rate"\n"7" 1 3 4 .3\n"2" 2 1 2 .4\n"5" 3 1 3 .1\n"3" 4 2 3 .25',
        "'id' is not used",
    ),
    "write.table with commas": (
        '"from","to","rate"\n"1",1,2,.4\n"2",1,3,.1\n"3",2,3,.25\n"4",3,4,.3',
        None,
    ),
    "write.table with no quotes": (
        "from\tto\trate\n1\t1\t2\t.4\n2\t1\t3\t.1\n3\t2\t3\t.25\n5\t3\t4\t.3",
        "one name short",
    ),
    "savetxt": (
        "# from to rate\n1.0e+00 2.0e+00 4e-01\n1.0e+00 3.0e+00 .1\n2.00 3 .25\n3.000 04 .3",
        None,
    ),
    "decimal commas": ("from;to;rate\n1;2,0;0,4\n1;3,0;0,1\n2;3,0;0,25\n3;4,0;0,3", None),
    "a zero diagonal, and NA for the way back": (LINKS + "1,1,0\n2,2,NA\nNA,NA,NA\n", None),
    "both directions, rounded": (LINKS + "2,1,.40000001\n3,1,.1\n3,2,.25\n4,3,NA\n", None),
    "both directions for some": (LINKS + "2,1,0.4\n", "not that from '1' to '3'"),
    "a total": (LINKS + "Total,,1.05\n", "line 6 is a row of totals"),
    "a bare total": (LINKS + ",,1.05\n", "row of totals"),
    "pandas' total": (
        ",from,to,rate\n0,1,2,.4\n1,1,3,.1\n2,2,3,.25\n3,3,4,.3\nTotal,7,12,1.05",
        "row of totals",
    ),
    "matrix": (matrix(",1,2,3,4"), None),
    "matrix with a title": ("Rates, from a survey\n\n" + matrix("from,1.0,2.0,3.0,4.0"), None),
    "matrix with margins of a sheet": (matrix(",,1,2,3,4", label=",{},"), None),
    "matrix of write.table": (matrix('"1","2","3","4"', label='"{}",').replace(",", " "), None),
    "matrix of a data frame": (matrix('"","X1","X2","X3","X4"', label='"{}",'), None),
    "matrix that R named": (matrix('"","V1","V2","V3","V4"', label='"{}",'), None),
    "matrix of write.csv2": (matrix(",1,2,3,4").replace(",", ";").replace(".", ","), None),
    "matrix with no row names": (matrix("1,2,3,4", label=""), None),
    "matrix with no names": (matrix("", label=""), "in the order of the patches"),
    "matrix with only R's": (matrix('"V1","V2","V3","V4"', label=""), "in the order"),
    "matrix in another order": (
        ",2,1,4,3\n1,.4,0,0,.1\n2,0,.4,0,.25\n3,.25,.1,.3,0\n4,0,0,0,.3",
        None,
    ),
    "matrix with a row of totals": (matrix(",1,2,3,4") + "Total,.5,.65,.65,.3", "'Total' is left"),
    "matrix with notes": (matrix(",1,2,3,4,by", [f"{row},Ann" for row in MATRIX]), "'by' is not"),
    "lower triangle": (",1,2,3,4\n1\n2,.4\n3,.1,.25\n4,0,0,.3", None),
    "upper triangle": (",1,2,3,4\n1,NA,.4,.1,0\n2,NA,NA,.25,0\n3,,,,.3\n4,,,,", None),
    "matrix with NA": (
        matrix(",1,2,3,4").replace(",0\n", ",NA\n").replace("4,0,0,", "4,NA,NA,"),
        "no link",
    ),
    "matrix with a diagonal": (matrix(",1,2,3,4").replace("1,0,0.4", "1,1,0.4"), "diagonal"),
    "matrix with totals": (
        ",1,2,3,4,Sum\n1,0,.4,.1,0,.5\n2,.4,0,.25,0,.65\n3,.1,.25,0,.3,.65\n4,0,0,.3,0,.3\n"
        "Sum,.5,.65,.65,.3,2.1",
        "'Sum' are totals",
    ),
}


@pytest.mark.parametrize("form", SAME_LINKS)
def test_every_form_of_the_links_gives_the_same_network(read, form):
    text, warning = SAME_LINKS[form]
    assert_is_the_sample(read(links=text), warning)


SAME_PATCHES = {
    "row names of write.csv": ('"","size"\n"1",2\n"2",1\n"3",3.5\n"4",1.5', None),
    "row names of write.table": ('"size" "B"\n"1" 2 NA\n"2" 1 3\n"3" 3.5 NA\n"4" 1.5 NA', None),
    "pandas' index": (",name,size,B\n0,1,2,NaN\n1,2,1,<NA>\n2,3,3.5,\n3,4,1.5,2", None),
    "a title over quotes": (
        'The name of each\n"name","size"\n"1",2\n"2",1\n"3",3.5\n"4",1.5',
        None,
    ),
    "R's old row numbers": ("X,name,size,x\n1,1,2,0\n2,2,1,5\n3,3,3.5,7\n4,4,1.5,9", "'X' is not"),
    "notes like a column": ("name,size,site\n1,2,7\n2,1,7\n3,3.5,8\n4,1.5,8", "'site' is not used"),
    "words like a column": ("name,size,date\n1,2,May\n2,1,\n3,3.5,June\n4,1.5", "'date' is not"),
    "Markdown's fence": (f"```csv\n{PATCHES}```\n", None),
    "Conefor's nodes": ("1\t2\n2\t1\n3\t3.5\n4\t1.5\n", "read as name and size"),
    "a total": (PATCHES + "TOTAL:,8,\n", "line 6 is a row of totals"),
    "a total and a mean": (PATCHES + "Grand Total,8,0.45\nMean,2,0.11\n", "line 7 is a row"),
    "a total with no name": (PATCHES + ",8,0.45\n", "row of totals"),
    "pandas' total": (",name,size\n0,1,2\n1,2,1\n2,3,3.5\n3,4,1.5\nTotal,10,8", "row of totals"),
}


@pytest.mark.parametrize("form", SAME_PATCHES)
def test_every_form_of_the_patches_gives_the_same_network(read, form):
    text, warning = SAME_PATCHES[form]
    assert_is_the_sample(read(patches=text), warning)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (LINKS + "2,1,0.5\n", "rate is 0.4 one way and 0.5 back"),
        (LINKS + "1,2,0.4\n", "given twice"),
        (LINKS + "1,2.0,0.4\n", "given twice"),
        (LINKS + "1,4,NA\n", "Give every link a rate"),
        (LINKS + "1,4,#N/A\n", "not a finite number"),
        (LINKS + "1,2.5,1\n", "'2.5' is not in"),
        (LINKS + "1,,0.2\n", "'to' is empty"),
        ("from,to,rate\n1,2,0,4\n2,3,0,25\n3,4,0,3", "with a comma in it"),
        ("from to rate\n1 2 0.4 7\n2 3 0.25 7", "with a space in it"),
        ("1 2 0.4\n2 3 0.25\n3 4 0.3", "from = 1, to = 2, rate = 3"),
        ("from,to,distance\n1,2,3", "set refuge.kernel"),
        (",1,2\n1,0,0.4\n2,0,0", "0.4 one way and 0 back"),
        (",1,2,3\n1,,0.4,\n2,,,\n3,0.1,,", "0.4 one way and empty back"),
        (",1,2\n1,0,0.4\n3,0.4,0", "line 3: the row '3' has no column"),
        (",1,2,3\n1,0,0.4,1\n2,0.4,0,1", "line 1: the column '3' has no row"),
        (",1,2\n1,0,#DIV/0!\n2,0.4,0", "line 2: '#DIV/0!' .* is not a finite number"),
        ("from,to\n1,2\n2,3\n3,4\n4,1", "no column 'rate'"),
        ("a,b,c,d\n1,2,1,1\n2,3,1,2\n3,4,2,1\n4,1,3,3", "no column 'from' among a, b, c, d"),
        ("Source,Target,Weight\n1,2,0.4", "no column 'from' among Source, Target, Weight"),
        (",1,2\n1,0,0.4,5\n2,0.4,0", "more than the matrix's 2 values"),
        ("0 0.5\n0.5 0", "2 rows and no names, and there are 4 patches"),
        ("0 1 2\n1 0 0.5\n2 0.5 0", "resistances, which are not rates"),
    ],
)
def test_ambiguous_links_are_refused(read, links, message):
    with pytest.raises(InputError, match=f"links.csv.*{message}"):
        read(links=links)


@pytest.mark.parametrize(
    ("patches", "message"),
    [
        (PATCHES + "Total,9,\n", "not the sum"),
        (PATCHES + "Yhteensä,8,\n", "as large as all the other patches"),
        (PATCHES + ",2,0.1\n", "'name' is empty"),
        (",id,size\n0,1,2\n1,2,1\n2,3,3.5\n3,4,1.5\n4,5,1", 'name = "id"'),
        ("name size loss B\n1 2  3\n", "two spaces"),
        ("name,site\n1,7\n", "Did you mean 'size'"),
        ('"name","size..ha."\n1,7\n', "Did you mean 'size'"),
    ],
)
def test_ambiguous_patches_are_refused(read, patches, message):
    with pytest.raises(InputError, match=f"patches.csv.*{message}"):
        read(patches=patches)


def test_a_linked_patch_is_one_whatever_its_name(read):
    network = read(LINKS + "4,Total,1\n4,NA,1\n", PATCHES + "NA,1,\nTotal,9,\n")
    assert network.names[4:] == ("NA", "Total")
    assert not network.warnings


def test_names_that_only_resemble_each_other_stay_apart(read):
    network = read("from,to,rate\n1.1,1.10,1\n01,1,1\n1E2,100,1\n1e+05,NA,1\n100000,1.0,1", None)
    assert network.names == ("1.1", "1.10", "01", "1", "1E2", "100", "1e+05", "NA")
    assert [each.split("'")[1] for each in network.warnings] == ["1.1", "01", "NA"]
    assert read("from,to,rate\n2,2.0,1", "name\n2\n2.0").links.tolist() == [[0, 1]]


def test_a_size_that_is_not_known_gets_a_warning(read):
    network = read(patches=PATCHES.replace("3.5", "NA"))
    assert network.sizes.tolist() == [2, 1, 1, 1.5]
    assert "'size' is missing for '3', and counts as 1" in network.warnings[0]


def test_distances_read_as_rates_get_a_warning(read):
    network = read(",a,b,c\na,0,3,4\nb,3,0,5\nc,4,5,0", None)
    assert "looks like distances" in network.warnings[0]


DISTANCES = {
    "list": ("from,to,distance\n1,2,2.5\n1,3,10\n2,3,4\n3,4,3.33333333\n1,4,Inf", {}, None),
    "Conefor": ("1\t2\t2.5\n1\t3\t10\n2\t3\t4\n3\t4\t3.33333333\n", {}, "no header"),
    "Graphab": (
        "Id,ID1,ID2,Dist,DistM\n2-1,2,1,2.5,9\n3-1,3,1,10,9\n3-2,3,2,4,9\n4-3,4,3,3.33333333,9",
        {"from": "ID1", "to": "ID2", "distance": "Dist"},
        "'DistM' is not used",
    ),
    "Circuitscape's three columns": (
        "1.0 2.0 2.5\n1.0 3.0 10\n1.0 4.0 -1\n2.0 3.0 4\n3.0 4.0 3.33333333",
        {},
        "-1 is read as no link",
    ),
    "Circuitscape's matrix": (
        "0.0 1.0 2.0 3.0 4.0\n1.0 0 2.5 10 -1\n2.0 2.5 0 4 -1\n3.0 10 4 0 3.33333333\n"
        "4.0 -1 -1 3.33333333 0",
        {},
        "-1 is read as no link",
    ),
    "columns by number": (
        "a,2.5,1,2\nb,10,1,3\nc,4,2,3\nd,3.33333333,3,4",
        {"from": 3, "to": 4, "distance": 2},
        None,
    ),
}


@pytest.mark.parametrize("form", DISTANCES)
def test_every_form_of_the_distances_gives_the_same_network(read, form):
    text, columns, warning = DISTANCES[form]
    assert_is_the_sample(read(text, kernel="1/distance", columns=columns), warning)


@pytest.mark.parametrize(
    ("links", "message"),
    [
        (",a,b,c\na,0,1,0\nb,1,0,2\nc,0,2,0", "may mean that they touch"),
        ("0 1 2\n1 0 1\n2 1 0", "may hold values or the numbers of the patches"),
        ("from,to,Dist\na,b,1", "no column 'distance' among from, to, Dist"),
        ("from,to,distance\na,b,-2", "cannot be negative"),
        ("from,to\na,b", "no column 'distance'"),
    ],
)
def test_ambiguous_distances_are_refused(read, links, message):
    with pytest.raises(InputError, match=message):
        read(links, None, kernel="exp(-distance)")


@pytest.mark.parametrize("links", ["1 2 3\n2 3 4\n3 4 5", "1 2 3\n1 3 4\n3 4 2\n4 5 1"])
def test_a_short_list_of_whole_numbers_is_no_matrix(read, links):
    rows = [line.split() for line in links.splitlines()]
    expected = {(one, other): 1 / int(distance) for one, other, distance in rows}
    assert rates_of(read(links, None, kernel="1/distance")) == expected


def test_whole_rates_in_a_first_column_are_no_names(read):
    assert rates_of(read("0,1\n0,1\n1,0\n", None)) == {("0", "1"): 1}
