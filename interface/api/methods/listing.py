"""`equations`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from schisto.compiler import Section


class Listing(str):
    """A model's equations as text. `latex` has them for a paper, and a notebook shows them typeset."""

    _sections: Sequence[Section]

    def __new__(cls, sections: Sequence[Section]) -> Self:
        listing = super().__new__(cls, "\n\n".join(section.text for section in sections))
        listing._sections = sections
        return listing

    def __getnewargs__(self) -> tuple[Sequence[Section]]:  # type: ignore[override]
        return (self._sections,)

    @property
    def latex(self) -> str:
        return "\n\n".join(section.latex for section in self._sections)

    def __repr__(self) -> str:
        return str(self)

    def _repr_latex_(self) -> str:
        return self.latex
