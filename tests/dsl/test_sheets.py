"""Tables as people save them give what the clean file gives, or an error that says where and why."""

import io
import os
import pickle
import random
import subprocess
import sys
import zipfile
from datetime import date, datetime

import numpy as np
import openpyxl
import pytest
from numpy.testing import assert_array_equal

from schisto.dsl import ModelError, Sheet, Span, evaluate, read_sheet
from schisto.dsl.tables import limits

CLEAN = "site,people,beta[age=3]\nLéyte,1200,0.15\nBohol,35,\nSamar,12345.5,0.007\n"
GERMAN = "site;people;beta[age=3]\nLéyte;1.200;0,15\nBohol;35;\nSamar;12.345,5;0,007\n"
ROWS = [["site", "people", "beta[age=3]"], ["Léyte", 1200, 0.15], ["Bohol", 35, None], ["Samar", 12345.5, 0.007]]


def workbook(*sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


def edited(data, old, new):
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(stream, "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return stream.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, wanted=()):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sheet(tmp_path / "t.csv", wanted)

    return read


def refusal(action, *arguments):
    with pytest.raises(ModelError) as caught:
        action(*arguments)
    return caught.value.diagnostics[0]


FORMS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "german": GERMAN,
    "french": GERMAN.replace(".", "\u202f").replace("0,15", "15\u00a0%"),
    "swiss": CLEAN.replace(",", ";").replace("12345", "12’345"),
    "declared": "sep=;\r\n" + GERMAN,
    "thousands": CLEAN.replace("1200", '"1,200"').replace("12345.5", '"12,345.5"'),
    "quoted decimal commas": CLEAN.replace("0.15", '"0,15"')
    .replace("0.007", '"0,007"')
    .replace("12345.5", '"12345,5"'),
    "percent": CLEAN.replace("0.15", "15%").replace("0.007", "0.7%"),
    "money": CLEAN.replace("1200", "$1200").replace(",35", ",35 €"),
    "exponents": CLEAN.replace("0.007", "7E−3").replace("1200", "+1.2e+03"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "doubled cr": CLEAN.replace("\n", "\r\r\n"),
    "decomposed": CLEAN.replace("é", "e\u0301"),
    "title": "Sites of the survey\n" + CLEAN,
    "padded title": "People,,\n,,\n" + CLEAN,
    "title with commas": "Sites, people, and rates, as surveyed\n" + CLEAN,
    "title with commas over semicolons": "Sites, people, and rates\n\n" + GERMAN,
    "title with numbers": "Year:,2024\nExported,2024-01-02,12\n\n" + CLEAN,
    "title with quotes": '"Sites" of the survey\n' + CLEAN,
    "comments": "# made by a script\n" + CLEAN.replace("Bohol", "# checked, twice, by, me\nBohol"),
    "units under the names": CLEAN.replace("]\n", "]\n-,(persons),[1/day]\n"),
    "pasted from Markdown": f"```csv\n{CLEAN}```\n",
    "wide digits": CLEAN.replace("0.15", "０．１５"),
    "footnote": CLEAN + "\nSource: the survey\n",
    "empty rows": "\n\n" + CLEAN.replace("\n", "\n,,\n \n"),
    "empty columns": "".join(f",{line.replace(',', ',,')},,\n" for line in CLEAN.splitlines()),
    "row names": "".join(f"{n or ''},{line}\n" for n, line in enumerate(CLEAN.splitlines())),
    "short row": CLEAN.replace("35,", "35"),
    "NA": CLEAN.replace("35,", "35,NA"),
    "spaces and case": CLEAN.upper().replace(",", " , ").replace("SITE", "\u200bSITE\u00a0"),
    "all quoted": "".join('"' + line.replace(",", '" , "') + '"\n' for line in CLEAN.splitlines()),
    **{name: GERMAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "xlsx": workbook(ROWS),
    "xlsx with a title": workbook([["Survey"], [], *([None, *row] for row in ROWS)]),
    "xlsx after notes": workbook([["About"], ["A survey"]], ROWS),
    "xlsx with text": workbook([*ROWS[:3], ["Samar", "12.345,5", "0,7%"]]),
    "xlsx with a formula": edited(workbook([*ROWS[:2], ["Bohol", "=5*7"], ROWS[3]]), b"<v />", b"<v>35</v>"),
}


@pytest.mark.parametrize("wanted", [(), ("people",), ("site", "beta[age=3]")])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form, wanted):
    sheet = pickle.loads(pickle.dumps(read(FORMS[form], wanted)))
    assert [header.lower() for header in sheet.headers] == ROWS[0]
    assert_array_equal(sheet.match("site", ["samar", "léyte", "Bohol"]), [1, 2, 0])
    assert_array_equal(sheet.numbers("people"), [1200, 35, 12345.5])
    assert_array_equal(sheet.numbers("beta[age = 3]"), [0.15, np.nan, 0.007])
    assert (sheet.is_numeric("site"), sheet.is_numeric("people"), sheet.is_dates("people")) == (False, True, False)


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a,x\n1,1.234\n", [1.234]),
        ("x\n1.234\n", [1.234]),
        ("x\n1,5\n2,25\n", [1.5, 2.25]),
        ("Doses\n\nx\n1,5\nNA\n", [1.5, np.nan]),
        ("a;x\n0,5;1.234\n", [1234]),
        ("a;x\n0.5;1.234\n", [1.234]),
        ("a;x\n0,5;1,234\n1;2\n", [1.234, 2]),
        ('a,x\n0.5,"1,234"\n', [1234]),
        ("a\tx\n1\t1,234\n2\t1,234,567\n3\t12,34,567\n", [1234, 1234567, 1234567]),
        ("a;x\n1;1.234e3\n", [1234]),
        ("a,x\n1,Inf\n2,TRUE\n3,-.5\n", [np.inf, 1, -0.5]),
        ("note,x\na;b,1\nc;d,2\n", [1, 2]),
        ("name,x\nhome,NA\nbeta,2\n", [np.nan, 2]),
        ("x,1986,1987\n3,4,5\n6,7,8\n", [3, 6]),
        ("Exported: 2023-10-10\n# source: a survey\ntime,x\n1,3\n2,8\n", [3, 8]),
        ("# x,y\n1,2\n", [1]),
        ("x,y\n\n1,2\n3,4\n", [1, 3]),
        ("x,y\n", []),
        ('x,note\n1,"two\nlines"\n2,5" of rain\n', [1, 2]),
    ],
)
def test_numbers_follow_the_evidence(read, content, values):
    assert_array_equal(read(content).numbers("x"), values)


@pytest.mark.parametrize(
    ("content", "code", "line", "words"),
    [
        ("a;x\n1;2\n1;1.234\n", "E0808", 3, "may mean 1.234 or 1234"),
        ('a,x\n1,"1,234"\n', "E0808", 2, "may mean 1.234 or 1234"),
        ("x\n1,234\n", "E0808", 2, "may mean"),
        ("a;b;x\n0,5;0.5;1,234\n", "E0808", 2, "may mean"),
        ("a;x\n1;0,5\n1;0.5\n", "E0808", 3, "decimal point"),
        ("Title\n\na,x\n1,2\n\n1,12 kg\n", "E0807", 6, "`12 kg` in row 6, column `x`"),
        *((f"a;x\n1;{cell}\n", "E0807", 2, "not a number") for cell in ("1_000", "1e999", "1,23,4", "-", "1 2", "<5")),
        ("a,x\n1,#DIV/0!\n", "E0807", 2, "failed"),
        (workbook([["a", "x"], [1, "=A2*2"]]), "E0807", 2, "without its value"),
        (workbook([["a", "x"], [1, date(2024, 5, 9)]]), "E0807", 2, "is a date"),
        ("a,x\n1,0,5\n2,0,25\n", "E0805", 2, "column 3"),
        ("a,x,\n1,2,\n1,1,200\n", "E0805", 3, "column 3"),
        ('a,x\n1,2\n"open,3\n4,5\n', "E0805", 3, "quotation mark"),
        ("x,a,x\n1,2,3\n", "E0806", 1, "columns 1 and 3"),
        ("a,b\n1,2\n", "E0806", 1, "no column `x`"),
        ("1,2,3\n4,5,6\n", "E0804", 1, "no header"),
        (" \n\n", "E0804", 0, "empty"),
        (workbook([["x"], [1]], [["x"], [2]]), "E0804", 0, "several sheets"),
        (b"x\n\x00\x01\x02\x03\x04", "E0802", 0, "not"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "E0802", 0, "xls"),
        (workbook(ROWS)[:900], "E0802", 0, "damaged"),
    ],
    ids=lambda value: "binary" if isinstance(value, bytes) else None,
)
def test_a_doubt_is_an_error_with_its_place(read, content, code, line, words):
    found = refusal(lambda: read(content).numbers("x"))
    assert (found.code, found.line, os.path.basename(found.file)) == (code, line, "t.csv")
    assert words in found.message


def test_a_column_of_plain_numbers_reads_as_any_other():
    """Such a column takes a faster path, which a word such as `inf` turns off."""

    def outcome(cells):
        try:
            return repr(Sheet.from_columns({"x": cells}).numbers("x")[:2].tolist())
        except ModelError as refused:
            return refused.diagnostics[0].message

    rng, pieces = random.Random(0), ["0", "1", "25", "234", "234", ".", ",", "%", " %", "e", "-", "+"]
    for _ in range(2000):
        cells = ["".join(rng.choices(pieces, k=rng.randint(0, 4))) for _ in range(2)]
        assert outcome(cells) == outcome([*cells, "inf"]), cells


def test_numbers_among_text_follow_the_same_evidence(read):
    assert read("name;value\na;2 per year\nb;1,5\nc;1.200\nd;NA\n").values("value") == ["2 per year", 1.5, 1200, None]
    with pytest.raises(ModelError, match="E0808"):
        read("name;value\na;2 per year\nc;1.200\n").values("value")


def test_each_lookup_finds_its_own_sheet_of_a_workbook(source, tmp_path):
    (tmp_path / "two.xlsx").write_bytes(workbook([["site", "size"], ["lake", 7]], [["age", "weight"], [1, 5]]))
    text = 'let x = table("two.xlsx", "size", site = "lake") * table("two.xlsx", "weight", age = 1)'
    model = source(text).model()
    assert evaluate(model, model.lets["x"].value) == 35


def test_merged_cells(read):
    merges = b'</sheetData><mergeCells><mergeCell ref="A2:A3"/><mergeCell ref="C2:C3"/></mergeCells>'
    rows = [["site", "n", "x"], ["lake", 1, 5], [None, 2], [None, 3, 6]]
    sheet = read(edited(workbook(rows), b"</sheetData>", merges))
    assert sheet.texts("site") == ["lake", "lake", None]
    assert "row 3, column `x`" in refusal(sheet.numbers, "x").message


def test_a_span_points_at_its_cell(read):
    span = read('Title\na,b\n"x, y", 12\n').span(0, "b")
    assert (span.line, span.source[span.column - 1 :][: span.length]) == (3, "12")


def test_exact_spellings_win(read):
    sheet = read("n,N,Site\n1,2,aa\n3,4,AA\n5,6,NA\n")
    assert (sheet.numbers("n")[0], sheet.numbers("N")[0], sheet.has("SITE"), sheet.has("x")) == (1, 2, True, False)
    assert_array_equal(sheet.match("site", ["AA", "aa", "NA"]), [1, 0, 2])
    assert_array_equal(sheet.match("n", [5, 1]), [1, -1, 0])
    assert sheet.texts("site") == ["aa", "AA", None]
    assert "may mean `Aa` or `aA`" in refusal(sheet.match, "site", ["Aa", "aA"]).message
    assert refusal(sheet.numbers, "Sites").hint == "did you mean `Site`?"


@pytest.mark.parametrize(
    "cells",
    [
        ("2024-02-01", "2024-02-13"),
        ("2024/2/1", "2024-02-13T00:00:00Z"),
        ("01/02/2024", "13/02/2024"),
        ("2/1/2024", "2/13/2024 12:00 AM"),
        ("1.2.2024", "13. Feb. 2024"),
        ("1-Feb-2024", "February 13th, 2024"),
    ],
)
def test_dates(read, cells):
    sheet = read("time;x\n" + "".join(f"{cell};1\n" for cell in (*cells, "NA", "2024-03-01 08:30+02:00")))
    assert sheet.is_dates("time")
    assert not read("x\nabout 0.150\n").is_dates("x")
    assert sheet.dates("time") == [date(2024, 2, 1), date(2024, 2, 13), None, datetime(2024, 3, 1, 6, 30)]


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ("01/02/2024", "1 February or 2 January"),
        ("13/02/2024\n02/13/2024", "month first"),
        ("2023-02-29", "not a date"),
        ("1/13/24", "four digits"),
    ],
)
def test_doubtful_dates(read, cells, words):
    assert words in refusal(read(f"time\n{cells}\n").dates, "time").message


def test_columns_from_python():
    import pandas
    import xarray

    days = np.array(["2024-02-01", "NaT"], "datetime64[ns]")
    columns = {"time": days, "x": [1.234, None], "site": ["a", "b"]}
    dataset = xarray.Dataset({"x": ("time", [1.234, np.nan]), "site": ("time", ["a", "b"])}, {"time": days})
    frame = pandas.DataFrame(columns)
    for data in (columns, frame, frame.set_index("time"), frame.convert_dtypes(), dataset):
        sheet = Sheet.from_columns(data)
        assert (sheet.dates("time"), sheet.texts("site")) == ([date(2024, 2, 1), None], ["a", "b"])
        assert_array_equal(sheet.numbers("x"), [1.234, np.nan])
    assert Sheet.from_columns({"x": [1]}).digest != Sheet.from_columns({"x": [2]}).digest
    for bad in ({"a": [1], "b": [1, 2]}, {"a": [[1, 2]]}, 3, {}):
        assert refusal(Sheet.from_columns, bad).file == "<data>"


def test_only_files_are_read(tmp_path):
    (tmp_path / "sites.csv").write_text(CLEAN)
    found = refusal(read_sheet, tmp_path / "site.csv", (), Span("m.schisto", 3))
    assert (found.code, found.file, found.hint) == ("E0801", "m.schisto", "did you mean `sites.csv`?")
    assert "folder" in refusal(read_sheet, tmp_path).message
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        assert "pipe" in refusal(read_sheet, tmp_path / "pipe").message


@pytest.mark.parametrize("limit", ["MOST_BYTES", "MOST_ROWS", "MOST_CELLS", "MOST_UNPACKED_BYTES", "MOST_COLUMNS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    for content in [FORMS["xlsx"]] + [CLEAN] * (limit != "MOST_UNPACKED_BYTES"):
        assert "limit" in refusal(read, content).message


@pytest.mark.parametrize("rows", [20_000, pytest.param(1_000_000, marks=pytest.mark.long)])
def test_many_rows_keep_every_digit(read, rows):
    values = np.random.default_rng(0).lognormal(0, 10, rows)
    sheet = read("n;x\n" + "".join(f"{n};{value!r}\n" for n, value in enumerate(values.tolist())).replace(".", ","))
    assert_array_equal(sheet.numbers("x"), values)
    assert sheet.span(rows - 1, "x").line == rows + 1


@pytest.mark.parametrize("trials", [200, pytest.param(20_000, marks=pytest.mark.long)])
def test_mutations_give_a_sheet_or_a_diagnostic(read, trials):
    rng, outcomes = random.Random(0), set()
    seeds = [form.encode() if isinstance(form, str) else form for form in FORMS.values()]
    pieces = [bytes([byte]) for byte in b',;\t\n\r" .%-e#0\x00\xff\x1f'] + [b"NA", b"1/2/2024", b"sep=;\n", b"inf", b""]
    for _ in range(trials):
        data = bytearray(rng.choice(seeds))
        for _ in range(rng.randint(1, 6)):
            start = rng.randrange(len(data) + 1)
            data[start : start + rng.choice([0, 0, 1, 3, 40])] = rng.choice(pieces)
        try:
            sheet = read(bytes(data), rng.choice([(), ("people",)]))
            for name in sheet.headers:
                reader = (
                    sheet.numbers if sheet.is_numeric(name) else sheet.dates if sheet.is_dates(name) else sheet.texts
                )
                assert len(reader(name)) == sheet.length
                assert sheet.span(sheet.length - 1, name).line > 0
            outcomes.add("read")
        except ModelError as refused:
            outcomes.add(refused.diagnostics[0].code)
    assert {"read", "E0802", "E0805"} <= outcomes


def test_reading_text_imports_nothing_heavy(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN, "utf-8")
    code = "import sys; from schisto.dsl import read_sheet; read_sheet('t.csv'); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert not {"pandas", "openpyxl", "xarray", "pyarrow"} & set(run.stdout.split())
