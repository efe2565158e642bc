import pytest

import fe_refuge
from fe_refuge.case.loading import parse_setting

TEXT = '# Île\n[model]\nname = "sis"\n\n[refuge]\nshape = "rectangle"\nsize = [4.0, 3.0]\n'


@pytest.fixture
def path(tmp_path):
    (tmp_path / "case.toml").write_text(TEXT)
    return tmp_path / "case.toml"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_do_not_matter(path, encoding):
    other = path.with_name("réserve naturelle.TOML")
    other.write_bytes(TEXT.replace("\n", "\r\n").encode(encoding))
    assert fe_refuge.load_case(other).as_json() == fe_refuge.load_case(path).as_json()


def test_settings_change_nested_keys_and_list_items(path):
    changes = dict(
        map(
            parse_setting,
            ["refuge.size.1=.5", "model.parameters.R0=1 + x", "refuge.boundary={robin=2}"],
        )
    )
    case = fe_refuge.load_case(path, changes)
    assert (case.refuge.size, case.refuge.boundary.robin) == ((4, 0.5), 2)
    assert case.model.parameters == {"R0": "1 + x"}


def test_paths_are_relative_to_the_case_file(path):
    assert fe_refuge.load_case(path, {"refuge": {"file": "a.msh"}}).refuge.file == path.with_name(
        "a.msh"
    )


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("refuge.sise", 1, "refuge.sise: unknown key. Did you mean 'size'"),
        ("modle.name", "x", "Did you mean 'model'"),
        ("refuge.shape", "disk", "Did you mean 'disc'"),
        ("refuge.radius", 1, "refuge.radius: this does not apply"),
        ("refuge.size", [1, 2, 3], "has 2 lengths"),
        ("refuge.size", [1, 0], "greater than zero"),
        ("refuge.boundary", "reflective", "Did you mean 'reflecting'"),
        ("refuge.boundary", {"robin": -1}, "refuge.boundary.robin"),
        ("model.diffusion", float("nan"), "model.diffusion: must be a finite"),
        ("model.rate", True, "must be a number"),
        ("model.capacity", "100", "without quotes"),
        ("model.jumps", {"+1": "q"}, "exactly one"),
        ("solver.tolerance", 0, "greater than zero"),
        ("solver.window", 3, "only with recipe"),
        ("mesh.degree", 3, "1 or 2"),
    ],
)
def test_a_bad_value_names_its_file_key_and_cause(path, key, value, words):
    with pytest.raises(fe_refuge.InputError, match=f"case.toml: .*{words}"):
        fe_refuge.load_case(path, {key: value})


@pytest.mark.parametrize(
    ("text", "words"),
    [(TEXT[:-4], "cut off"), (TEXT + "scale = 1,5\n", "decimals with a point"), ("", "empty")],
)
def test_a_damaged_file_is_explained(path, text, words):
    path.write_text(text)
    with pytest.raises(fe_refuge.InputError, match=words):
        fe_refuge.load_case(path)
