"""A model's equations as text and as LaTeX, for `Model.equations`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Self

from schisto import compiler

from ..output import Table

if TYPE_CHECKING:
    from schisto.compiler import Section

    from ..options.study import Study


def equations(study: Study) -> EquationListing:
    """List the equations of a study's one scenario."""
    return EquationListing(compiler.list_equations(study.only_case.equations()), study.provenance())


class EquationListing(str):
    """A model's equations as text. `latex` has them for a paper, and a notebook shows them typeset."""

    _sections: Sequence[Section]
    _provenance: Mapping[str, str]

    def __new__(cls, sections: Sequence[Section], provenance: Mapping[str, str]) -> Self:
        listing = super().__new__(cls, "\n\n".join(section.text for section in sections))
        listing._sections, listing._provenance = sections, provenance
        return listing

    def __getnewargs__(self) -> tuple[object, ...]:  # type: ignore[override]
        return self._sections, self._provenance

    @property
    def latex(self) -> str:
        """The equations as LaTeX."""
        return "\n\n".join(section.latex for section in self._sections)

    @property
    def _table(self) -> Table:
        rows = [(section.title, line.left, line.right) for section in self._sections for line in section.lines]
        return Table.from_rows(("section", "name", "formula"), rows, provenance=self._provenance)

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return self.latex
