"""The command line and the shared options."""

import csv
import io
import json
import os
import signal
import subprocess
import sys

import numpy as np
import pytest
import xarray
from PIL import Image
from pytest import approx

import schisto
from schisto.methods import running

GROWTH = """
    model growth "x grows in a straight line"
    time { unit year; step 1; until 2; scheme euler }
    dim site = lake, canal
    param a = 1 per quarter in 0..2; param b[site] = [1, 2]; param c = 3 ~ normal(3, 1); param home = lake
    state x[site] = c
    change x = a * b * (1 + (site == home))
    control boost(by = 2) { scale a by by }
    scenario fast = boost
    output x; output all = sum(x)"""


@pytest.fixture
def m(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.schisto").write_text(GROWTH)
    return schisto.load("m.schisto")


def rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def test_columns_of_a_run_in_every_format(m, cli):
    line = "run m.schisto --scenario all --sweep a=1..2:2 --set boost.by=3 --set b[site=canal]=5 --at 1 --format "
    table = rows(cli(line + "csv").out)
    assert list(table[0]) == ["scenario", "sample", "a", "time", "site", "x", "all"]
    assert [list(row.values()) for row in table[-3:]] == [
        ["fast", "1", "2", "1", "lake", "51", ""],
        ["fast", "1", "2", "1", "canal", "123", ""],
        ["fast", "1", "2", "1", "", "", "174"],
    ]
    assert json.loads(cli(line + "json").out)[-1] == {
        "scenario": "fast",
        "sample": 1,
        "a": 2,
        "time": 1,
        "site": None,
        "x": None,
        "all": 174,
    }
    assert cli(line + "table").out.split()[-5:] == ["fast", "1", "2", "1", "174"]


def test_sweeps_make_a_grid_and_arrays_are_paired(m):
    grid = m.run(sweep={"a": (0, 1, 2), "c": "1..3:3"}, at=1)
    assert (grid.a.values.tolist(), grid.c.values.tolist()) == ([0, 0, 0, 1, 1, 1], [1, 2, 3, 1, 2, 3])
    paired = m.run(set={"b": [[1, 1], [2, 3]], "home": ["lake", "canal"], "b[site=lake]": 7}, at=1, outputs=["x", "a"])
    assert paired.x.values[:, 0].tolist() == [[59, 7], [31, 27]]
    assert paired.a.values.ravel().tolist() == [1, 1]
    labelled = xarray.DataArray([5, 1], coords={"site": ["canal", "lake"]})
    for values in (labelled, labelled.to_series()):
        assert m.run(set={"b": values}, at=1).x.values.ravel().tolist() == [11, 23]
    by_sample = m.run(set={"b": xarray.DataArray([1, 2], dims="sample")}, at=1)
    assert by_sample.x.values[:, 0].tolist() == [[11, 7], [19, 11]]


def test_only_a_unit_after_a_range_serves_both_ends(m):
    assert m.run(sweep={"c": "0.1..1 / 4:2"}, at=0).c.values.tolist() == [0.1, 0.25]
    assert m.run(sweep={"a": "4..8 per year:2"}, at=0).a.values.tolist() == [1, 2]


def test_cell_that_is_set_is_not_drawn(m):
    found = m.run(samples=3, wrt="b=0..1", set={"b[site=lake]": 5}, outputs="b", at=0).b.values[:, 0]
    assert (found[:, 0].tolist(), len(set(found[:, 1]))) == ([5, 5, 5], 3)


def test_the_ranges_that_were_drawn_from_are_recorded(m):
    found = m.run(samples=3, wrt="b=0..1", outputs="b", at=0)
    assert json.loads(found.attrs["options"]) == {"samples": 3, "wrt": "b=0..1", "outputs": "b", "at": 0}


def test_samples_follow_ranges_and_priors_and_summarise(m):
    drawn = m.run(samples=20_000, at=1, outputs="all", seed=1)
    assert (float(drawn.a.min()), float(drawn.a.max()), float(drawn.c.std())) == approx((0, 2, 1), abs=0.02)
    np.testing.assert_array_equal(m.run(samples=5, at=1, seed=1).c, drawn.c[:5])
    summary = m.run(samples=20_000, at=1, outputs="all", seed=1, summary=True)["all"]
    assert float(summary.sel(statistic="mean")[0]) == approx(float(drawn["all"].mean()), rel=1e-12)
    assert float(summary.sel(statistic="97.5%")[0]) == approx(float(drawn["all"].quantile(0.975)), rel=1e-12)


def test_a_table_of_districts(m, cli, tmp_path):
    (tmp_path / "districts.csv").write_text("district;A;b[site=lake];home\nNorth;0,5;1;lake\nSouth;1;3;canal\n")
    table = rows(cli("run m.schisto --params districts.csv --set c=0 --at 1 --output all --format csv").out)
    assert [(row["district"], row["all"]) for row in table] == [("North", "8"), ("South", "28")]


@pytest.mark.parametrize(
    ("row", "value"),
    [
        ("a,3,per quarter", 3),
        ("a,8,per year", 2),
        ("a,8,1/Year", 2),
        ("a,8,year^-1", 2),
        ("a,8,bites per person-year", 2),
        ("a,8 per year,per year", 2),
        ("c,6,months", 0.5),
        ("c,70,%", 0.7),
        ("c,5,people", 5),
        ("c,5,", 5),
        ("a,8,1/yr", 2),
        ("a,8,1/season", "is not understood"),
        ("c,8,per day^2", "is not understood"),
        ("a,8,days", "is measured per quarter"),
    ],
)
def test_a_column_of_units_is_heeded(m, tmp_path, row, value):
    (tmp_path / "p.csv").write_text(f"name,value,unit\n{row}\n")
    if isinstance(value, str):
        with pytest.raises(schisto.ModelError, match=rf"(?s){value}.*p\.csv:2"):
            m.run(params="p.csv")
    else:
        assert float(m.run(params="p.csv", outputs=["a", "c"], at=0)[row[0]][0]) == approx(value, 1e-15)


@pytest.mark.parametrize(
    "text",
    [
        "name;value\na;8 per year\nc;1.200,5\nhome;canal",
        "Details,Values\nName,Value\nA ,2\n C,1200.5",
        "a;c;district\n8 per year;1.200,5;\n2,0;1200.5 years;",
    ],
)
def test_parameters_as_people_save_them(m, tmp_path, text):
    (tmp_path / "p.csv").write_text(text)
    found = m.run(params="p.csv", outputs=["a", "c"], at=0)
    assert (set(found.a.values.ravel()), set(found.c.values.ravel())) == ({2}, {1200.5})


def test_an_ambiguous_number_among_text_is_refused(m, tmp_path):
    (tmp_path / "p.csv").write_text("name;value\na;8 per year\nc;1.200")
    with pytest.raises(schisto.ModelError, match="E0808"):
        m.run(params="p.csv")


def test_a_parameter_called_cost_is_not_taken_for_the_end_of_an_optimum():
    m = schisto.loads(GROWTH + "\nparam cost = 1")
    with pytest.raises(schisto.ModelError, match="may be values to set"):
        m.run(params={"name": ["a", "x", "cost"], "value": [1, 2, 3]})
    with pytest.raises(schisto.ModelError, match="`cc`"):
        m.run(params={"name": ["a", "cc", "cost"], "value": [1, 2, 3]})
    for last, cost in (("c", 3), ("all", 1)):
        assert m.run(params={"name": ["a", last, "cost"], "value": [1, 2, 3]}, outputs="cost", at=0).cost == cost


def test_no_result_replaces_a_scenarios_table_or_another_result(m, cli, tmp_path):
    (tmp_path / "t.csv").write_text("by\n2\n")
    (tmp_path / "m.schisto").write_text(GROWTH.replace("by by", 'by by * table("t.csv", "by")'))
    assert "E0822" in cli("run m.schisto -o t.csv").err
    assert (tmp_path / "t.csv").read_text() == "by\n2\n"
    assert "E0822" in cli("fit m.schisto t.csv --method nuts --draws a.csv -o ./a.csv").err


@pytest.mark.netcdf
def test_pieces_of_scenarios_with_other_times_and_outputs_line_up(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.schisto").write_text("""
        time { unit day; step 1; until 2; scheme euler }
        param k = 1; state x = 0; state y = 5; change x = k
        scenario longer { replace time { until 4; report every 2 } }
        scenario fewer { remove state y }""")
    for name in ("whole", "pieces"):
        for extension in ("csv", "nc"):
            assert cli(f"run m.schisto --scenario all --sweep k=1..2:3 -o {name}.{extension}").status == 0
        monkeypatch.setattr(running, "_STREAMED_FROM", 0)
        monkeypatch.setattr(running, "_PIECE_BYTES", 100)
    assert (tmp_path / "whole.csv").read_text() == (tmp_path / "pieces.csv").read_text()
    xarray.testing.assert_equal(xarray.load_dataset("whole.nc"), pieces := xarray.load_dataset("pieces.nc"))
    np.testing.assert_array_equal(pieces.x[:2, 0], [[0, 1, 2, np.nan], [0, np.nan, 2, 4]])


def test_plot_takes_a_whole_result(m):
    results = m.run(outputs="all")
    assert schisto.plot(results).axes[0].lines[0].get_ydata().tolist() == results["all"].values.tolist()
    for other in (results["all"], results.isel(time=0), None):
        with pytest.raises(schisto.ModelError, match="has no plot"):
            schisto.plot(other)


def test_redirected_output_is_utf8_in_any_locale(tmp_path):
    (tmp_path / "β.schisto").write_text("let a = γ", encoding="utf-8")
    line = [sys.executable, "-m", "schisto", "check", "β.schisto", "--format", "csv"]
    done = subprocess.run(line, cwd=tmp_path, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert "unknown name `γ`" in done.stdout.decode("utf-8")


def test_ctrl_c_during_a_check_prints_nothing(cli, monkeypatch):
    monkeypatch.setattr("schisto.cli.commands.basics.read", lambda _: signal.raise_signal(signal.SIGINT))
    assert cli("check sir") == (130, "", "")


def test_a_closed_pipe_is_not_a_failure_of_the_model():
    reading, writing = os.pipe()
    os.close(reading)
    line = [sys.executable, "-m", "schisto", "explain", "--format", "json"]
    with os.fdopen(writing) as pipe:
        done = subprocess.run(line, stdout=pipe, stderr=subprocess.PIPE)
    assert (done.returncode, done.stderr) == (141, b"")


@pytest.mark.netcdf
def test_saved_result_records_its_origin_and_spares_the_inputs(m, cli, tmp_path):
    assert cli("run m.schisto --seed 4 --set a=2 -o out.nc --plot out.png").status == 0
    saved = xarray.load_dataset("out.nc")
    assert (str(saved.attrs["seed"]), saved.attrs["version"]) == ("4", schisto.__version__)
    assert json.loads(saved.attrs["options"])["set"] == {"a": "2"}
    assert json.loads(Image.open("out.png").info["Description"])["model_hash"] == saved.attrs["model_hash"]
    (tmp_path / "p.csv").write_text("a\n1\n")
    assert cli("run m.schisto --params p.csv -o p.csv").status == 1
    assert (tmp_path / "p.csv").read_text() == "a\n1\n"


@pytest.mark.parametrize(
    ("line", "status", "said"),
    [
        ("run m.schisto --set a", 2, "NAME=VALUE"),
        ("run m.schisto --sweep a=1..2", 2, "LO..HI:N"),
        ("run m.schisto --format xml", 2, "xml"),
        ("fly m.schisto", 2, "fly"),
        ("run m.schisto --scenario fst", 1, "did you mean `fast`"),
        ("run m.schisto --set 'a=1 day'", 1, "a"),
        ("run m.schisto --set home=sea", 1, "sea"),
        ("run m.schisto --sweep a=1..2:x", 1, "whole number"),
        ("run m.schisto --params absent.csv", 1, "absent.csv"),
        ("run m.shisto", 1, "did you mean `m.schisto`"),
    ],
)
def test_exit_status(m, cli, line, status, said):
    finished = cli(line)
    assert (finished.status, finished.out, said in finished.err) == (status, "", True)


def test_check_gives_all_errors_as_data(cli, tmp_path):
    (tmp_path / "bad.schisto").write_text(GROWTH.replace("= c", "= cc").replace("scale a", "scale aa"))
    finished = cli(f"check {tmp_path}/bad.schisto --format json")
    found = json.loads(finished.out)
    assert (finished.status, [one["line"] for one in found]) == (1, [6, 8])
    assert list(found[0]) == ["severity", "code", "file", "line", "column", "message", "hint"]


def test_models_lists_the_bundled_ones(cli):
    assert [row["name"] for row in rows(cli("models --format csv").out)] == schisto.bundled()


def test_misspelt_keyword(m):
    with pytest.raises(TypeError, match="did you mean `scenario`"):
        m.run(scenarios="fast")


def test_equations_as_text_and_latex(cli):
    assert "P7 + dt * (F19 * P6 * P5 - F18 * P7)" in cli("equations huffman").out
    assert r"{P_{8}}' &= F_{21} \, P_{7}" in cli("equations huffman --format latex").out


@pytest.mark.parametrize("name", schisto.bundled())
def test_equations_of_bundled_models_show_no_internal_name(name):
    m = schisto.load(name)
    listing = m.equations(scenario=m.scenarios[-1])
    assert [line for line in listing.splitlines() if "#" in line[1:] or "Op(" in line] == []
    assert listing.latex.count("{") - listing.latex.count(r"\{") == listing.latex.count("}") - listing.latex.count(
        r"\}"
    )
