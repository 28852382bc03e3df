"""The studies' results as the rows that the commands print."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..output import Arrays, Table

if TYPE_CHECKING:
    from xarray import Dataset

_COMPARED = ("value", "averted", "cost_low", "cost", "cost_high", "icer", "efficient")
_TESTED = ("value_low", "value_high", "averted_low", "averted_high", "averted_2.5%", "averted_97.5%", "p")
_PAIRED = {name: name for name in ("difference", "difference_low", "difference_high")} | {"pair_p": "p"}


def sensitivity_table(results: Arrays) -> Table:
    """Tabulate a sensitivity analysis, with a row for each parameter that a scenario has."""
    names = [name for name in results.data if name != "output"]
    columns = _columns(results, names)
    if "scenario" in columns:  # a control's argument is not in every scenario
        kept = np.any([~np.isnan(columns[name]) for name in names if name != "formula"], 0)
        columns = {name: column[kept] for name, column in columns.items()}
    return _table(results, columns)


def comparison_table(results: Arrays) -> Table:
    """Tabulate a comparison, with a row for each scenario, at each price if it has them."""
    if "willingness" in results.sizes:
        return _table(results, _columns(results, ["net_benefit", "probability_best", "evpi"]))
    columns = _columns(results, [name for name in (*_COMPARED, *_TESTED) if name in results.data])
    return _table(results, columns | {n: np.ma.masked_invalid(columns[n]) for n in ("icer", "p") if n in columns})


def pairs_table(results: Arrays) -> Table:
    """Tabulate the tests of each pair of scenarios once, the later against the earlier."""
    later = np.tri(results.sizes["scenario"], k=-1, dtype=bool).ravel()
    columns = {_PAIRED.get(name, name): column[later] for name, column in _columns(results, list(_PAIRED)).items()}
    notes = f"Mean differences in {results.attrs['of']}, scenario less against, with 95% intervals; p is from paired"
    return _table(results.with_attrs(notes=f"{notes} t tests, with Holm's adjustment over all pairs."), columns)


def dataset_table(dataset: Dataset, names: Sequence[str]) -> Table:
    """Tabulate some variables of a study's Dataset, after a column for each of their dimensions."""
    results = Arrays.of(dataset)
    return _table(results, _columns(results, names))


def _columns(results: Arrays, names: Sequence[str]) -> dict[str, Any]:
    """Make a column for each dimension, for what each sample varies, and then for each variable."""
    widest = max((results[name] for name in names), key=lambda one: len(one.dims))
    varied = [name for name, coord in results.coords.items() if coord.dims == ("sample",)]
    keys = [key for dim in widest.dims for key in ([dim, *varied] if dim == "sample" else [dim])]
    return {key: results[key].spread(widest.sizes).ravel() for key in (*keys, *names)}


def _table(results: Arrays, columns: dict[str, Any]) -> Table:
    provenance = {name: str(value) for name, value in results.attrs.items()}
    return Table(columns, tuple(results.attrs["notes"].splitlines()), provenance)
