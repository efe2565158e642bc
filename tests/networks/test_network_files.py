import numpy as np
import pytest

from fe_refuge import InputError
from fe_refuge.refuge.networks.reading import read_network

LINKS = "from,to,rate\nmarsh,étang,0.3\nmarsh,wet meadow,0.125\nétang,wet meadow,2\n"
PATCHES = "name,size,loss,R0\nmarsh,1.250,0.1,2\nétang,0.5,,\nwet meadow,,0,3.5\n"


@pytest.fixture
def read(tmp_path):
    def read(links=LINKS, patches=PATCHES, encoding="utf-8", parameters=("R0",)):
        (tmp_path / "links.csv").write_bytes(links.encode(encoding))
        (tmp_path / "patches.csv").write_bytes((patches or "").encode(encoding))
        return read_network(
            tmp_path / "links.csv", patches and tmp_path / "patches.csv", parameters
        )

    return read


def assert_is_the_sample(network):
    assert network.names == ("marsh", "étang", "wet meadow")
    assert network.links.tolist() == [[0, 1], [0, 2], [1, 2]]
    assert network.rates.tolist() == [0.3, 0.125, 2]
    assert network.sizes.tolist() == [1.25, 0.5, 1]
    assert network.losses.tolist() == [0.1, 0, 0]
    np.testing.assert_equal(dict(network.columns), {"R0": [2, np.nan, 3.5]})
    assert not (network.leaks.any() or network.points or network.warnings)


SPELLINGS = {
    "plain": lambda text: text,
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs": lambda text: text.replace(",", "\t"),
    "blanks": lambda text: text.replace(",", " , "),
    "quoted decimal commas": lambda text: "\n".join(
        ",".join(f'"{cell.replace(".", ",")}" ' for cell in line.split(","))
        for line in text.splitlines()
    ),
    "capitals": lambda text: text.split("\n")[0].upper() + text[text.index("\n") :],
    "empty rows": lambda text: text.replace("\n", "\r\n,,\r\n\r\n"),
    "title": lambda text: 'The name and rate of "links, from 2020 to 2024\n\n' + text,
    "remarks": lambda text: text + "# checked, twice\n",
    "margins": lambda text: "".join(f",{line},\n" for line in text.splitlines()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_every_spelling_gives_the_same_network(read, spelling, encoding):
    spell = SPELLINGS[spelling]
    assert_is_the_sample(read(spell(LINKS), spell(PATCHES), encoding))


def test_accents_match_however_they_are_composed(read):
    assert_is_the_sample(read(links=LINKS.replace("é", "e\u0301")))


def test_links_alone_define_patches_and_slips_get_a_warning(read):
    network = read("from to rate\na b 1\nB #3 2\n", None)
    assert network.names == ("a", "b", "B", "#3")
    assert network.sizes.tolist() == [1] * 4
    assert "'b' and 'B' count as two patches" in network.warnings[0]


def test_places_local_rates_notes_and_lone_patches(read):
    patches = "name,x,y,rate,diffusion,owner\na,0,-1,2,,Ann\nb,1,1,,0\nc,2,5\n"
    network = read("from,to,rate\na,b,1\n", patches)
    assert network.points.tolist() == [[0, -1], [1, 1], [2, 5]]
    assert set(network.columns) == {"rate", "diffusion"}
    assert "'owner' is not used" in network.warnings[0]
    assert "no link leads to 'c'" in network.warnings[1]
    assert read("from,to,rate\n", patches).links.shape == (0, 2)


def test_case_tells_parameters_apart_only_where_it_must(read):
    assert set(read("from,to,rate", "name,B,b\na,1,2", parameters="bB").columns) == {"b", "B"}
    with pytest.raises(InputError, match="may mean"):
        read("from,to,rate", "name,KA\na,1", parameters=["Ka", "ka"])


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("étang,marsh,0.4", "given twice, first on line 2. Links go both ways"),
        ("marsh,étang,1", "given twice"),
        ("marsh,marsh,1", "to itself"),
        ("marhs,bog,1", "'marhs' is not in .*Did you mean 'marsh'"),
        ("marsh,,1", "'to' is empty"),
        ("marsh,bog,", "'rate' is empty"),
        ("marsh,bog,-1", "cannot be negative"),
        ("marsh,bog,nan", "not a finite number"),
        ("marsh,bog,1e999", "not a finite number"),
        ("marsh,bog,1_0", "not a finite number"),
        ("marsh,bog,0,3", "more cells than the header"),
        ('marsh,bog,"1,250"', "may mean 1.25 or 1250"),
        ('"marsh,bog,1\nbog,étang,1', "quotation marks"),
    ],
)
def test_a_faulty_link_is_refused_with_its_line(read, row, message):
    with pytest.raises(InputError, match=f"links.csv, line 6: .*{message}"):
        read(f"{LINKS}\n{row}\n", PATCHES + "bog\n")


@pytest.mark.parametrize(
    ("patches", "message"),
    [
        ("name,size\na,0", "line 2: 'size' is 0. It must be positive"),
        ("name,loss\na,-1", "line 2: 'loss' is -1"),
        ("name\na\n\na", "line 4: the patch 'a' is on line 2"),
        ("name;size\na;1.500", "line 2: .*ambiguous"),
        ("name;size\na;1.500\nb;0,5", "line 2: .*ambiguous"),
        ("name,sizes\na,1", "line 1: .*Did you mean 'size'"),
        ("name,Size (ha)\na,1", "Did you mean 'size'"),
        ("name,RO\na,1", "Did you mean 'R0'"),
        ("name,size,SIZE\na,1,1", "comes twice"),
        ("name,x\na,1\nb,", "line 3: 'x' is empty"),
        ("name,y\na,1", "no 'x'"),
        ("patch,size\na,1", "line 1: there is no column 'name' among patch, size"),
        ("Ponds in May\nid;size;loss\n1;2;0", "line 2: .* among id, size, loss.*columns = . name"),
        ("a,1,0\nb,2,0", "found no header"),
        ("name,size", "no rows"),
        ("PK\x03\x04", "Save the sheet as CSV"),
    ],
)
def test_faulty_patches_are_refused(read, patches, message):
    with pytest.raises(InputError, match=f"patches.csv.*{message}"):
        read("from,to,rate", patches)


def test_a_missing_column_is_named(read):
    with pytest.raises(
        InputError, match="line 1: there is no column 'rate' among from, to, weight"
    ):
        read("from,to,weight\na,b,1", None)
