"""Every code of the front end is in the catalogue, and the examples that need no command line do what they say."""

import re
from pathlib import Path

import pytest

import schisto.dsl
from schisto.dsl import ModelError, catalogue, read

PLAIN = [
    entry
    for code, entry in catalogue().items()
    if code[1:3] <= "08" and not (entry.command or entry.right_command or {"without", "python"} & entry.more.keys())
]


def diagnose(folder, library, text, files):
    folder.mkdir()
    for name, content in {**files, "model.schisto": text}.items():
        (folder / name).write_text(content, "utf-8")
    try:
        return read(folder / "model.schisto", library).diagnostics()
    except ModelError as failure:
        return failure.diagnostics


@pytest.mark.parametrize("entry", PLAIN, ids=lambda entry: entry.code)
def test_the_wrong_example_gives_its_code_and_the_right_one_nothing(entry, tmp_path, library):
    found = diagnose(tmp_path / "wrong", library, entry.wrong * entry.more.get("repeat", 1), entry.files)
    assert {each.code for each in found} - ({"E0201"} if entry.code == "E0707" else set()) == {entry.code}
    assert all(each.hint and each.file for each in found)
    assert diagnose(tmp_path / "right", library, entry.right or entry.wrong, {**entry.files, **entry.right_files}) == []


def test_every_code_in_the_source_has_an_entry():
    text = "".join(path.read_text("utf-8") for path in Path(schisto.dsl.__file__).parent.rglob("*.py"))
    assert set(re.findall(r'"([EW]\d{4})"', text)) <= set(catalogue())
