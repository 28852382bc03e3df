"""The results of `diagram` and `report`: strings that can be saved, and that a notebook displays."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from schisto.dsl import Source, error

from ..output import check_destination, write_text

if TYPE_CHECKING:
    from ..options.study import Study


class SavableText(str):
    """The text of a file, which `save` writes."""

    _extensions: ClassVar[tuple[str, ...]]
    _inputs: tuple[Path, ...] = ()

    def _read_from(self, inputs: list[Path]) -> Self:
        self._inputs = tuple(file.absolute() for file in inputs)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the text to a file with a fitting extension, but never over one that the model was read from."""
        check_destination(Path(path), self._inputs, self._extensions)
        write_text(Path(path), self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self):,} characters>"


class Svg(SavableText):
    """A diagram as SVG."""

    _extensions = ("svg",)

    def _repr_svg_(self) -> str:
        return str(self)


class Dot(SavableText):
    """A diagram in Graphviz's language."""

    _extensions = ("dot", "gv")


class Report(SavableText):
    """A report as one page of HTML."""

    _extensions = ("html", "htm")

    def _repr_html_(self) -> str:
        from .markup import tag

        return tag("iframe", srcdoc=str(self), sandbox="", style="width: 100%; height: 80vh; border: 0")


def diagram(study: Study, format: str) -> SavableText:
    """Draw the diagram of a study's one scenario, as `svg` or `dot`."""
    from .diagram import as_dot, as_svg

    if format not in ("svg", "dot"):
        raise error("E1552", f"a diagram cannot be written as `{format}`", hint="the formats are svg and dot")
    model = study.only_case.model
    return (Svg(as_svg(model)) if format == "svg" else Dot(as_dot(model)))._read_from(study.inputs)


def report(source: Source, of: str | None, options: Mapping[str, Any]) -> Report:
    """Make a model's report. `of` is the output to rank parameters and compare scenarios by."""
    from .findings import Findings
    from .report import report_page

    findings = Findings(source, of, options)
    return Report(report_page(findings))._read_from(findings.inputs)
