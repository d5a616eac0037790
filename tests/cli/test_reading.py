"""Files as people save them read like clean ones, or the message names the row and the cause."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytest

from sparsegrid.cli.reading.parameters import read_parameters, typed_parameters
from sparsegrid.models import IRBC
from sparsegrid.solvers.results.reading.columns import read_columns

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]


def saved(folder, text, name="file.csv", encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return str(folder / name)


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    "text",
    [
        "k,z\n1.125,-0.5\n2,0.001\n",
        "k,z\r\n1.125,-0.5\r\n2,1E-03",
        "k,z\r1.125,-0.5\r2,.001\r",
        "sep=;\nk;z\n1,125;-0,5\n2;0,001\n;\n",
        'k,z\n"1,125","-0,5"\n2,"1,0e-3"\n',
        "Z\tnote\t K \n-0,5\tcafé, noir\t1,125\n\n\t\t\n0,001\t\t2\n",
        "States of k and z, März\n\n,k,z,\n0,1.125,-0.5,\n,k,z,\n1,+2.,1D-3,\n",
        "```csv\nk,z\n1.125,-0.5\n2,0.001\n```\n",
        "k;z;note\n1,125;(0,5);padded\0\0\n2;0,001;\n",
        "k,z\n1.125,0.5-\n2,0.001\n",
        "k and z\n# k z\n 1.125   -0.5\n 2  0.001\n",
        '"k","remark","z"\n1.125,"two\nlines",-0.5\n2,x,0.001\n',
    ],
)
def test_states(text, encoding, tmp_path):
    columns, _ = read_columns(saved(tmp_path, text, encoding=encoding), ["k", "z"])
    assert {name: column.tolist() for name, column in columns.items()} == {"k": [1.125, 2], "z": [-0.5, 0.001]}


def test_a_row_of_units_is_skipped_aloud_but_a_row_of_missing_numbers_is_refused(tmp_path):
    with pytest.warns(UserWarning, match="line 2: .*taken for the units"):
        assert read_columns(saved(tmp_path, "k,z\nEUR,-\n1,2\n"), ["k", "z"]) == ({"k": 1, "z": 2}, [3])
    with pytest.raises(ValueError, match="line 2, column k"):
        read_columns(saved(tmp_path, "k,z\nNA,NA\n1,2\n"), ["k", "z"])


def test_a_point_that_may_mark_thousands_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="if it means 52000"):
        assert read_columns(saved(tmp_path, "k;z\n52.000;1\n"), ["k", "z"])[0]["k"] == 52


def test_text_in_loose_json_stays_as_it_is(tmp_path):
    text = '{"label": "a,] // b: True", // why\n"cap": None, // last\n}'
    assert read_parameters(saved(tmp_path, text, "p.json"), Typed) == {"label": "a,] // b: True", "cap": None}


def test_one_column_with_decimal_commas_and_states_that_differ_in_case(tmp_path):
    assert read_columns(saved(tmp_path, "k\n1,5\n1.234,5\n"), ["k"])[0]["k"].tolist() == [1.5, 1234.5]
    assert read_columns(saved(tmp_path, "K,k\n1,2\n"), ["k", "K"])[0] == {"k": 2, "K": 1}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        ("k,z\n", "no rows"),
        ("1,2\n3,4\n", "no header that names the states"),
        ("k,y\n1,2\n", "line 1: the header has no column for the state z"),
        ("k,z,k\n1,2,3\n", "2 columns for k"),
        ("k,z\n1,5,0,1\n", "line 2: .*decimal commas unquoted"),
        ('k,z\n"1,234",2\n', "line 2, column k: '1,234' could be 1.234 or 1234"),
        ("k;z\n1,5;2\n1.5;2\n", "line 3, column k: .*decimal mark"),
        ("k,z\n1,2\n\n3,\n", "line 4, column z: it is empty"),
        ("k,z\n1,nan\n", "line 2, column z: 'nan' is not a finite number"),
        ("k,z\n1,5%\n", "line 2, column z"),
        ("k,z\n1,2\nTotal,2\n", "line 3, column k"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_ambiguous_or_broken_states(text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_columns(saved(tmp_path, text), ["k", "z"])


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.toml", "beta = 0.98\ncountries = 3\nirreversible = true\n"),
        (
            "p.toml",
            "März, 2\r\n\r\n[parameters]\r\nBeta = 0,98; # low\r\nCOUNTRIES = 3\r\nirreversible = True\r\n",
        ),
        ("p.txt", 'title = "x"\nbeta = "0.98"\ncountries = 3.0\nirreversible = yes'),
        ("p.json", '{"beta": 0.98, "countries": 3, "irreversible": true}'),
        ("p.json", 'Calibration\n{"parameters": {\n"BETA": 0,98,\n"countries": "3",\n"irreversible": True,\n}}'),
    ],
)
@pytest.mark.filterwarnings("ignore:.*is taken for a title")
def test_parameters(name, text, encoding, tmp_path):
    assert IRBC(**read_parameters(saved(tmp_path, text, name, encoding), IRBC)) == IRBC(3, True, 0.98)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("p.toml", "", "no parameters"),
        ("p.toml", "bta = 0.9", "did you mean 'beta'"),
        ("p.toml", "beta: 0.9\nrho = 0.5", "line 1"),
        ("p.toml", "beta = 0.9\nBeta = 0.8", "given twice"),
        ("p.toml", "phi = 1,500", "could be 1.500 or 1500"),
        ("p.toml", "beta = 0,98\nphi = 1.500", "could be 1,500 or 1500"),
        ("p.json", '{"beta": 0.9, "beta": 0.8}', "given twice"),
        ("p.json", '{"beta": 0.9\n"rho": 0.5}', "line 2"),
        ("p.json", "[0.9]", "names and values"),
    ],
)
def test_ambiguous_or_broken_parameters(name, text, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read_parameters(saved(tmp_path, text, name), IRBC)


@pytest.mark.parametrize("line", ["betta: 0.9", "betta 0.9", "discount <- 0.9", "beta0.9", "irreversable true", "rho"])
def test_a_mistyped_first_line_is_no_title(line, tmp_path):
    with pytest.raises(ValueError, match=r"line 2: .* has no ="):
        read_parameters(saved(tmp_path, f"Calibration\n{line}\nphi = 1", "p.toml"), IRBC)


def test_a_title_that_holds_a_number_is_pointed_out(tmp_path):
    with pytest.warns(UserWarning, match="'Table 2' is taken for a title"):
        assert read_parameters(saved(tmp_path, "Table 2\nphi = 1", "p.toml"), IRBC) == {"phi": 1}


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [("p.yaml", "beta: 0.9", "YAML"), ("p.mat", "MATLAB 5.0 MAT-file", "MATLAB"), ("p.csv", "name,value\nrho,1", "")],
)
def test_other_formats_are_refused_with_those_that_are_read(name, text, cause, tmp_path):
    with pytest.raises(ValueError, match=f"{cause}.*TOML"):
        read_parameters(saved(tmp_path, text, name), IRBC)


@dataclass(frozen=True)
class Typed:
    cap: float | None = None
    count: "int | None" = 3
    loose: Any = 1.0
    shares: tuple[float, ...] = (1.0,)
    table: np.ndarray = field(default_factory=lambda: np.ones(2))
    label: str = ""
    φ: float = 0.0


@pytest.mark.parametrize(
    ("name", "text", "right"),
    [
        *((name, text, 0.5) for name in ("cap", "loose", "\u03d5") for text in (".5", "0,5", "+5E-1")),
        ("count", "None", None),
        ("shares", "(.5, 1.)", (0.5, 1.0)),
        ("shares", "[1,2]", (1, 2)),
        ("table", "[[1, 2]]", np.array([[1, 2]])),
        ("shares", ["0.25", "1"], (0.25, 1)),
        ("label", "007", "007"),
    ],
)
def test_text_becomes_the_parameters_type(name, text, right):
    (found,) = typed_parameters({name: text}, Typed).values()
    assert type(found) is type(right) and np.array_equal(found, right)


@pytest.mark.parametrize(
    ("name", "text"), [("cap", "half"), ("loose", "1/3"), ("shares", "1,2"), ("shares", "[1 2]"), ("table", "[1;2]")]
)
def test_text_that_is_not_of_the_parameters_type_is_refused(name, text):
    with pytest.raises(ValueError, match=f"parameter '{name}'"):
        typed_parameters({name: text}, Typed)


def test_a_greek_name_in_a_file(tmp_path):
    assert read_parameters(saved(tmp_path, "\u03d5 = 2", "p.toml"), Typed) == {"φ": 2}
    assert read_columns(saved(tmp_path, "\u03b5\n2\n"), ["\u03f5"])[0] == {"\u03f5": 2}


@pytest.mark.parametrize("encoding", ["utf-8", "shift_jis", "gbk", "utf-16-be"])
def test_short_files_are_not_taken_for_another_encoding(encoding, tmp_path):
    assert read_columns(saved(tmp_path, "k;z;日本\n-12.5;1;語", encoding=encoding), ["k", "z"])[0] == {
        "k": -12.5,
        "z": 1,
    }


def test_a_mark_in_another_columns_name_is_no_separator(tmp_path):
    assert read_columns(saved(tmp_path, "k,z,a;b;c;d\n1,2,x\n"), ["k", "z"])[0] == {"k": 1, "z": 2}
    assert read_columns(saved(tmp_path, "k\tz\ta, b; c\n1\t2\tx\n"), ["k", "z"])[0] == {"k": 1, "z": 2}


def test_commas_that_could_mean_two_things_are_refused(tmp_path):
    with pytest.raises(ValueError, match="decimal commas unquoted"):
        read_columns(saved(tmp_path, "k,z,,\n1,5,0,1\n"), ["k", "z"])
    with pytest.raises(ValueError, match=r"could be 52\.000 or 52000"):
        read_columns(saved(tmp_path, 'k\n"52,000"\n'), ["k"])


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("p.toml", 'cap = 0,5\n  label = "a # b" # c\nshares = [\n  0.25, # d\n  0.75,\n]\n'),
        ("p.json", "/* typed */ {cap: .5, 'label': 'a # b', shares: [0.25, 0.75,],}"),
    ],
)
def test_loose_files_with_text_and_vectors(name, text, tmp_path):
    assert read_parameters(saved(tmp_path, text, name), Typed) == {"cap": 0.5, "label": "a # b", "shares": (0.25, 0.75)}
