"""A unit that a file states is applied, refused or warned of, wherever it stands."""

import warnings
from pathlib import Path

import openpyxl
import pytest
import xarray

import schisto

CASES = Path(__file__).parent.parent / "cases" / "faults"

TIME = "time { unit day; step 1; until 14; scheme euler }\n"
MODEL = f"""{TIME}
dim age = 1..2
param beta = 0.3 per day
param gamma = 0.1 per week
param stay = 3 days
param share = 0.5
param size[age] = 100
state x = 0
change x = beta
observe seen ~ normal(x, 1)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text):
    Path("file.csv").write_text(f"{text}\n", "utf-8")
    return "file.csv"


def values(params, *names):
    results = schisto.loads(MODEL).run(params=params, at=0, outputs=names)
    return {name: results[name].values.ravel().tolist() for name in names}


def warnings_of(action):
    with warnings.catch_warnings(record=True, action="always") as caught:
        action()
    return [each.message.diagnostic for each in caught if isinstance(each.message, schisto.ModelWarning)]


@pytest.mark.parametrize("file", ["params_units_column.csv", "params_units_row.csv"])
def test_a_column_or_a_row_of_units(file, cli):
    status, out, _ = cli(f"run {CASES}/params_units.schisto --at 0 --output beta --params {CASES / file} --format csv")
    assert (status, float(out.split(",")[-1])) == (0, 1)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("beta (per week),size[age=2] (people)\n7,5", {"beta": [1], "size": [100, 5]}),
        ("size (%)\n50", {"size": [0.5, 0.5]}),
        ("place,beta,gamma\n,[1/week],[1/day]\na,7,1\nb,14,2", {"beta": [1, 2], "gamma": [7, 14]}),
        ("beta,beta_unit,share\n7,per week,1\n2,per day,1", {"beta": [1, 2]}),
        ("beta,unit\n7,wk-1", {"beta": [1]}),
        ("name,value (per week)\nbeta,7", {"beta": [1]}),
        ("name,value,Einheit\nbeta,7,per week", {"beta": [1]}),
        ("name,value,UoM\nbeta,70,% per week\nstay,2,weeks\nshare,20,%", {"beta": [0.1], "stay": [14], "share": [0.2]}),
        ("name,value,units\nshare,20%,%\nsize,5,people", {"share": [0.2], "size": [5, 5]}),
        ("unit,beta,share\nA,1,1\nD,2,1\nICU,3,1", {"beta": [1, 2, 3]}),
    ],
)
def test_parameters_are_converted(text, expected):
    assert values(written(text), *expected) == {name: pytest.approx(cells) for name, cells in expected.items()}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("name,value,units\nbeta,7,per fortnight", "not understood: `per fortnight`"),
        ("beta,units\n7,per fortnight", "not understood: `per fortnight`"),
        ("name,value,units\nbeta,7,per 10 days", "not understood"),
        ("name,value,units\nsize,7,thousands", "not a multiple"),
        ("name,value,units\nbeta,7,weeks", "`beta` is measured per day"),
        ("name,value,\nbeta,7,per week", "column 3, which has no name"),
        ("beta,gamma,units\n7,7,per week", "may be those of any parameter"),
        ("beta,beta (per week)\n1,14", "given twice"),
        ("size[2]\n5", "file.csv"),
        ("size (2)\n5", "file.csv"),
    ],
)
def test_a_doubtful_unit_is_refused(text, words):
    with pytest.raises(schisto.ModelError) as failure:
        values(written(text), "beta")
    assert words in str(failure.value)
    assert "file.csv" in str(failure.value)


def test_a_unit_in_a_cells_format_or_a_datasets_attributes():
    book = openpyxl.Workbook()
    for row in (["beta", "share (%)"], [7, 0.2]):
        book.active.append(row)
    book.active["A2"].number_format, book.active["B2"].number_format = '0.0 "per week"', "0%"
    book.save("file.xlsx")
    assert values("file.xlsx", "beta", "share") == {"beta": [1], "share": [0.2]}
    dataset = xarray.Dataset({"beta": ("sample", [7.0, 14.0], {"units": "1/week"})})
    assert values(dataset, "beta") == {"beta": [1, 2]}


@pytest.mark.parametrize(
    ("unit", "after", "warned"),
    [
        ("per week", "", True),
        ("per week", "per day", True),
        ("per week", "per week", False),
        ("per day", "", False),
        ("per day", "per week", True),
        ("%", "", True),
        ("%", "/ 100", False),
        ("per 1000 people", "", True),
        ("people", "", False),
    ],
)
def test_a_table_whose_unit_the_model_does_not_convert(unit, after, warned):
    written(f"age,n\n,({unit})\n1,7")
    text = f'{TIME}dim age = 1..1\nparam k[age] = table("file.csv", "n", age) {after}\nstate x = 0'
    assert [each.code for each in warnings_of(lambda: schisto.loads(text).run(at=0))] == ["W0811"] * warned


def test_the_times_of_data_are_converted_and_its_values_warned_of():
    def likelihood(text):
        return schisto.loads(MODEL).likelihood(written(text)).to_dataarray().values.ravel().tolist()

    assert likelihood("time,seen\n(weeks),\n1,2\n2,4") == likelihood("time,seen\n7,2\n14,4")
    (found,) = warnings_of(lambda: likelihood("time,seen\n,(%)\n7,2"))
    assert (found.code, "`seen` the unit `%`" in found.message) == ("W0811", True)
