"""`diagram` and `report`."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Self

from schisto.dsl import error

from ..output import check_destination, write_text

if TYPE_CHECKING:
    from ..model import Model
    from ..options.study import Study


class SavableText(str):
    """The text of a file, which `save` writes."""

    _extensions: ClassVar[tuple[str, ...]]
    _inputs: tuple[Path, ...] = ()

    def _read_from(self, inputs: list[Path]) -> Self:
        self._inputs = tuple(file.absolute() for file in inputs)
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        check_destination(Path(path), self._inputs, self._extensions)
        write_text(Path(path), self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {len(self):,} characters>"


class Svg(SavableText):
    _extensions = ("svg",)

    def _repr_svg_(self) -> str:
        return str(self)


class Dot(SavableText):
    _extensions = ("dot", "gv")


class Report(SavableText):
    _extensions = ("html", "htm")

    def _repr_html_(self) -> str:
        from .markup import tag

        return tag("iframe", srcdoc=str(self), sandbox="", style="width: 100%; height: 80vh; border: 0")


def diagram(study: Study, format: str) -> SavableText:
    from .diagram import as_dot, as_svg

    if format not in ("svg", "dot"):
        raise error("E1552", f"a diagram cannot be written as `{format}`", hint="the formats are svg and dot")
    model = study.only_case.model
    return (Svg(as_svg(model)) if format == "svg" else Dot(as_dot(model)))._read_from(study.inputs)


def report(model: Model, of: str | None, options: Mapping[str, Any]) -> Report:
    from . import findings, report

    found = findings.Findings(model, of, options)
    return Report(report.report(model, found))._read_from(found.inputs)
