"""Every format, read back by a reader that is not ours."""

import csv
import io
import json
import os
import sys
import tracemalloc
import zipfile
from xml.etree import ElementTree

import numpy as np
import pandas
import pyarrow.csv
import pyarrow.parquet
import pytest
import xarray
from numpy.testing import assert_array_equal

from schisto.dsl import ModelError, read_sheet
from schisto.output import Table, check_destination, flatten, render, table_of, whole_file, write, xlsx

EXTENSIONS = ["csv", "json", "parquet", "nc", "xlsx"]
MIXED = Table(
    {
        "name": ["=1+1", 'a,"b"', None],
        "value": [0.1 + 0.2, float("nan"), None],
        "time": np.array([1.0, 20.0, 1e-7]),
        "stable": [True, False, None],
        "formula": ["-a/b", "-5", None],
    },
    notes=("A note.",),
    provenance={"seed": "7"},
)


@pytest.fixture(scope="module")
def run():
    rng = np.random.default_rng(0)
    leading = ("scenario", "sample", "run", "time")
    return xarray.Dataset(
        {
            "total": (leading, rng.random((2, 4, 2, 3))),
            "sick": ((*leading, "age", "sex"), rng.random((2, 4, 2, 3, 2, 2))),
            "over": (leading, rng.random((2, 4, 2, 3)) > 0.5),
            "well": ((*leading, "sex", "age"), rng.random((2, 4, 2, 3, 2, 2))),
        },
        {
            "scenario": ["baseline", "treat + cull"],
            "sample": np.arange(4),
            "run": [0, 1],
            "time": [0.0, 0.5, 1.0],
            "age": [5, 6],
            "sex": ["male", "female"],
            "treat.coverage": ("sample", rng.random(4)),
            "beta": (("sample", "age"), rng.random((4, 2))),
        },
        {"model_hash": "abc", "seed": 7, "options": {"step": 0.5}},
    )


def rendered(result, format):
    stream = io.StringIO()
    render(result, format, stream)
    return stream.getvalue()


def code_of(action, *arguments):
    with pytest.raises(ModelError) as caught:
        action(*arguments)
    return caught.value.diagnostics[0].code


def test_every_row_holds_what_the_dataset_holds_there(run):
    rows = json.loads(rendered(table_of(run), "json"))
    keys = ["scenario", "sample", "treat.coverage", "beta[age=5]", "beta[age=6]", "run", "time", "age", "sex"]
    assert list(rows[0]) == [*keys, "total", "sick", "over", "well"]
    assert len({tuple(row[key] for key in keys) for row in rows}) == len(rows) == 2 * 4 * 2 * 3 * (1 + 4)
    for row in rows:
        here = run.sel({dim: row[dim] for dim in run.dims if row[dim] is not None})
        filled = ("total", "over") if row["age"] is None else ("sick", "well")
        assert [row[name] for name in run] == [here[name].item() if name in filled else None for name in run]
        assert row["beta[age=6]"] == run["beta"].values[row["sample"], 1]


def test_one_scenario_is_still_a_column():
    dataset = xarray.Dataset({"I": ("time", [1.5, np.nan]), "N": 3}, {"time": [0.0, 1.0], "scenario": "baseline"})
    assert rendered(dataset, "csv") == "scenario,time,I,N\nbaseline,0,1.5,3\nbaseline,1,NaN,3\n"


def test_blocks_change_nothing(run, monkeypatch):
    unlabelled = run.drop_vars("sample")
    whole = rendered(table_of(unlabelled), "csv")
    monkeypatch.setattr(flatten, "_BLOCK_ROWS", 20)
    assert rendered(unlabelled, "csv") == whole


def test_csv(tmp_path):
    assert list(csv.reader(io.StringIO(rendered(MIXED, "csv"))))[1:] == [
        ["'=1+1", "0.30000000000000004", "1", "true", "-a/b"],
        ['a,"b"', "NaN", "20", "false", "-5"],
        ["", "", "1e-07", "", ""],
    ]
    write(tmp_path / "a.CSV", MIXED)
    assert (tmp_path / "a.CSV").read_text() == rendered(MIXED, "csv").replace("-a/b", "'-a/b")
    assert rendered(Table({"x": [None, 1, True, "a"]}), "csv") == 'x\n""\n1\ntrue\na\n'


def test_json_is_strict():
    rows = json.loads(rendered(MIXED, "json"), parse_constant=pytest.fail)
    assert rows[0] == {"name": "=1+1", "value": 0.1 + 0.2, "time": 1, "stable": True, "formula": "-a/b"}
    assert [row["value"] for row in rows[1:]] == [None, None]
    assert json.loads(rendered(Table({"5%": [np.inf]}), "json")) == [{"5%": None}]
    assert json.loads(rendered(Table.from_rows(["a"], []), "json")) == []


@pytest.mark.parametrize("has_arrow", [True, False])
def test_floats_are_spelt_as_python_does(monkeypatch, has_arrow):
    rng = np.random.default_rng(0)
    edges = [np.nextafter(10.0**power, side) for power in range(-12, 24) for side in (0, 10.0**power, np.inf)]
    values = np.r_[rng.normal(size=50_000) * 10.0 ** rng.integers(-25, 25, 50_000), edges, 0, -0.0, 5e-324, -np.inf]
    if not has_arrow:
        monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert rendered(Table({"x": values}), "csv").split()[1:] == [repr(v).removesuffix(".0") for v in values.tolist()]


def test_the_table_for_people():
    columns = {"time": [2000.001, 2000.002], "name": ["β\x1b", None], "value": [12345678.9, 1 / 3], "ok": [True, False]}
    assert rendered(Table(columns, ("A note.",)), "table").splitlines() == [
        "    time  name            value  ok",
        "--------  ----  ---------------  -----",
        "2000.001  β     12345679         true",
        "2000.002               0.333333  false",
        "",
        "A note.",
    ]


def test_parquet_tells_empty_from_nan(tmp_path):
    write(tmp_path / "a.parquet", MIXED)
    table = pyarrow.parquet.read_table(tmp_path / "a.parquet")
    assert repr(table.to_pydict()) == repr({**MIXED.columns, "time": [1.0, 20.0, 1e-7]})
    assert table.schema.metadata == {b"seed": b"7", b"format_version": b"1"}


def test_xlsx_keeps_text_as_text_and_every_digit(tmp_path):
    write(tmp_path / "a.xlsx", MIXED)
    with zipfile.ZipFile(tmp_path / "a.xlsx") as archive:
        sheet = ElementTree.fromstring(archive.read("xl/worksheets/sheet1.xml"))
    cells = {cell.get("r"): (cell.get("t"), "".join(cell.itertext())) for cell in sheet.iterfind(".//{*}c")}
    assert sheet.find(".//{*}f") is None
    assert [cells[place] for place in ("A2", "B2", "D2")] == [("inlineStr", "=1+1"), ("n", repr(0.1 + 0.2)), ("b", "1")]
    assert pandas.read_excel(tmp_path / "a.xlsx", "provenance").values.tolist()[0] == ["seed", "7"]
    assert_array_equal(read_sheet(tmp_path / "a.xlsx").numbers("value"), [0.1 + 0.2, np.nan, np.nan])


def test_xlsx_refuses_what_a_sheet_cannot_hold(tmp_path):
    for column in (np.zeros(xlsx.MOST_ROWS + 1), ["x" * 40_000]):
        assert code_of(write, tmp_path / "a.xlsx", Table({"x": column})) == "E0823"
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    "split",
    [
        lambda run: run,
        lambda run: (run.isel(sample=part) for part in (slice(3), slice(3, 4))),
        lambda run: (run.isel(sample=[s], run=[r]) for s in range(4) for r in range(2)),
        lambda run: (run.isel(scenario=[s], sample=slice(n, n + 2)) for s in range(2) for n in (0, 2)),
    ],
)
@pytest.mark.netcdf
def test_netcdf_gives_back_the_dataset(tmp_path, run, split):
    write(tmp_path / "a.nc", split(run))
    found = xarray.load_dataset(tmp_path / "a.nc")
    xarray.testing.assert_equal(found, run)
    assert found["over"].dtype == bool
    assert found.attrs == {"model_hash": "abc", "seed": 7, "options": '{"step": 0.5}', "format_version": "1"}


@pytest.mark.netcdf
def test_netcdf_of_tables(tmp_path):
    write(tmp_path / "a.nc", [MIXED, MIXED])
    found = xarray.load_dataset(tmp_path / "a.nc")
    assert found["name"].values.tolist() == ["=1+1", 'a,"b"', ""] * 2
    assert_array_equal(found["value"], [0.1 + 0.2, np.nan, np.nan] * 2)


@pytest.mark.parametrize("extension", ["csv", "json", "parquet", "xlsx"])
def test_chunks_make_one_table(tmp_path, run, extension):
    one = run.isel(scenario=0)[["total", "treat.coverage"]]
    write(path := tmp_path / f"a.{extension}", (one.isel(sample=[n]) for n in range(4)))
    found = {
        "csv": lambda: pyarrow.csv.read_csv(path).to_pandas(),
        "json": lambda: pandas.DataFrame(json.loads(path.read_text())),
        "parquet": lambda: pandas.read_parquet(path),
        "xlsx": lambda: pandas.read_excel(path),
    }[extension]()
    pandas.testing.assert_frame_equal(found, one.to_dataframe().reset_index(), check_like=True, check_exact=True)


@pytest.mark.parametrize("extension", ["csv", "json", "parquet", "nc"])
def test_memory_does_not_grow_with_the_chunks(tmp_path, extension):
    def peak(count):
        labels = (np.arange(2000) + 2000 * n for n in range(count))
        tracemalloc.start()
        write(tmp_path / f"a.{extension}", (xarray.Dataset({"x": ("run", np.ones(2000))}, {"run": n}) for n in labels))
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    assert peak(3) > 0
    assert peak(24) - peak(3) < 21 * 2000 * 16 / 2  # half of what keeping the chunks would take


@pytest.mark.parametrize("extension", EXTENSIONS)
@pytest.mark.parametrize("fault", [KeyboardInterrupt(), OSError(28, "No space left on device")])
def test_a_failure_leaves_the_old_file(tmp_path, extension, fault):
    def chunks():
        yield from [MIXED] * 3
        raise fault

    (path := tmp_path / f"a.{extension}").write_text("old")
    with pytest.raises(ModelError if isinstance(fault, OSError) else KeyboardInterrupt):
        write(path, chunks())
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@pytest.mark.parametrize("extension", EXTENSIONS)
def test_a_table_may_have_no_rows(tmp_path, extension):
    write(path := tmp_path / f"a.{extension}", Table.from_rows(["code"], []))
    readers = {"nc": lambda path: xarray.load_dataset(path).to_dataframe(), "xlsx": pandas.read_excel}
    assert len((readers.get(extension) or getattr(pandas, f"read_{extension}"))(path)) == 0


def test_an_input_is_never_overwritten(tmp_path):
    (source := tmp_path / "data.csv").write_text("kept")
    (tmp_path / "soft.csv").symlink_to(source)
    os.link(source, tmp_path / "hard.csv")
    for name in ("data.csv", "soft.csv", "hard.csv", f"../{tmp_path.name}/data.csv"):
        assert code_of(write, tmp_path / name, MIXED, iter([tmp_path / "absent", source])) == "E0822"
    assert source.read_text() == "kept"


def test_a_bad_destination_is_refused_beforehand(tmp_path, monkeypatch):
    (tmp_path / "folder.csv").mkdir()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    cases = {"a.txt": "E0820", "no/a.csv": "E0821", "folder.csv": "E0821", "a" * 300 + ".csv": "E0821"}
    assert {name: code_of(check_destination, tmp_path / name) for name in cases} == cases
    with pytest.raises(ModelError, match=r'pip install "\.\[files\]"'):
        check_destination(tmp_path / "a.parquet")
    assert check_destination(tmp_path / "a.PNG", (), ["png", "svg"]) == "png"
    assert os.listdir(tmp_path) == ["folder.csv"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_replacing_a_file_keeps_its_links_and_permissions(tmp_path):
    (target := tmp_path / "a.svg").write_text("old")
    target.chmod(0o640)
    (link := tmp_path / "link.svg").symlink_to(target)
    with whole_file(link) as partial:
        partial.write_text("new")
        assert (partial.suffix, target.read_text()) == (".svg", "old")
    assert (link.is_symlink(), target.read_text(), target.stat().st_mode & 0o777) == (True, "new", 0o640)


def test_provenance_of_any_type_is_saved(tmp_path):
    parquet = pytest.importorskip("pyarrow.parquet")
    write(tmp_path / "a.parquet", Table({"x": [1.0]}, (), {"seed": 3}))
    assert parquet.read_schema(tmp_path / "a.parquet").metadata[b"seed"] == b"3"
