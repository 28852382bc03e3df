"""Tables, workbooks and formulas that would give a number which their writer did not mean."""

import io
import zipfile
from pathlib import Path

import openpyxl
import pytest

CASES = Path(__file__).parent.parent / "cases" / "faults"

HEAD = "time { unit day; step 1; until 1; scheme euler }\ndim age = child, adult\ndim person = 1..3\n"


@pytest.fixture
def run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def at_the_start(body):
        Path("m.schisto").write_text(HEAD + body)
        return cli("run m.schisto --at 0 --format csv")

    return at_the_start


def test_else_names_the_labels_that_no_row_has(cli):
    status, _, err = cli(f"run {CASES / 'table_else.schisto'} --at 0")
    assert status == 0
    assert "table_else.csv` has `child` and `adult` in `age`" in err
    assert "`children` and `adults` match no label" in err


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        ("kid,1,5\nadult,1,6", "age", "has `child` in `age`"),
        ("kid,1,5\nadult,1,6", 'age = "child"', "has `child` in `age`"),
        ("child,11,5\nadult,12,6", "age, person", "`else` is always used"),
        ("child,11,5\nadult,12,6", "age, person = 3", "`else` is always used"),
        ("adult,1,6", "age", ""),
        ("child,1,5\nadult,1,6\ntotal,1,11", "age", ""),
        ("child,1,5\nadult,2,6", "age, person", ""),
        ("child,11,5\nadult,12,6", "age, person = t", ""),
    ],
)
def test_else_is_quiet_only_about_a_table_with_gaps(rows, keys, words, run):
    Path("t.csv").write_text(f"age,person,n\n{rows}\n")
    status, _, err = run(f'state x = 0\noutput y = table("t.csv", "n", {keys}, else 0)')
    assert (status, "W0409" in err, words in err) == (0, bool(words), True), err


def test_a_formula_that_its_writer_filled_with_0(cli):
    status, out, err = cli(f"run {CASES / 'uncomputed.schisto'}")
    assert (status, out) == (1, "")
    assert "error[E0807]: the cell in row 2, column `infected` of" in err


@pytest.mark.parametrize(("pending", "saved", "status"), [(True, 0, 1), (True, 4, 0), (False, 0, 0)])
def test_a_formulas_0_counts_once_it_has_been_computed(pending, saved, status, run):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in (["age", "n"], ["child", 0], ["adult", f"=B2+{saved}"]):
        book.active.append(row)
    book.calculation.fullCalcOnLoad = pending
    book.save(stream)
    with zipfile.ZipFile(stream) as old, zipfile.ZipFile("t.xlsx", "w") as new:
        for name in old.namelist():
            text = old.read(name).decode().replace("<v />", "<v/>").replace("<v></v>", "<v/>")
            new.writestr(name, text.replace("<v/>", f"<v>{saved}</v>"))
    finished = run('state x[age] = table("t.xlsx", "n", age)')
    assert (finished.status, "row 3" in finished.err) == (status, bool(status))
    assert finished.out.endswith(f"adult,{saved}\n") != status


@pytest.mark.parametrize(
    ("formula", "warned"),
    [
        ("max(u, person)", True),
        ("min(2 * u, person)", True),
        ("max(person, u)", False),
        ("max(u, person - 1)", False),
        ("min(2, person)", False),
    ],
)
def test_min_or_max_that_looks_like_a_reduction(formula, warned, run):
    status, _, err = run(f"state u[person] = [2, 9, 1]\noutput y = {formula}")
    assert (status, "W0410" in err) == (0, warned), err
    assert (f"`{formula.replace('max', 'largest').replace('min', 'smallest')}`" in err) == warned
