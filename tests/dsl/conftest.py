from pathlib import Path

import pytest

import schisto.models
from schisto.dsl import read_text

TIME = "time { unit day; step 1 day; until 10 days; scheme hazard }\n"


@pytest.fixture(scope="session")
def library():
    return Path(schisto.models.__file__).parent


@pytest.fixture
def source(tmp_path, library):
    """Reads a model, after writing the files beside it. One without a `time` block or a base is given the block."""

    def make(text, **files):
        for name, content in files.items():
            (tmp_path / name.replace("_", ".")).write_text(content, "utf-8")
        whole = text if "time {" in text or "extends" in text else text + "\n" + TIME
        return read_text(whole, library, "m.schisto", tmp_path)

    return make


@pytest.fixture
def codes(source):
    return lambda text, **files: [diagnostic.code for diagnostic in source(text, **files).diagnostics()]
