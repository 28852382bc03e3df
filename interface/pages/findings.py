"""The sections of a report that run the model: scenarios, sensitivity and costs."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray

from schisto.dsl import COSTS, ModelWarning, Source, error
from schisto.dsl import model as checked

from ..methods.running import RunRequest
from ..options.keywords import CaseOptions, listed
from ..options.outputs import find_outputs
from ..options.study import prepare
from ..plots.frontier import plot_frontier
from ..plots.runs import plot_apart
from ..plots.style import line_style
from ..plots.tornado import plot_sensitivity
from ..studies.comparing import compare
from ..studies.sensitivity import sensitivity
from .markup import Html, note, picture, table, tag
from .structure import controls

# Of a stochastic model, unless asked otherwise. Each of its scenarios may take some seconds.
RUNS, _MOST_STOCHASTIC = 20, 4
_MOST_RANKED, _MOST_COLUMNS = 15, 5


class Findings:
    """What a report is of, and its sections that run the model. Each yields nothing where it does not apply.

    Options are checked at once, so that a wrong one is an error and not a page of failures.
    """

    def __init__(self, source: Source, of: str | None, options: Mapping[str, Any]) -> None:
        given = {name: value for name, value in options.items() if value is not None}
        self.source, self._outputs = source, given.pop("outputs", None)
        everything = ["all", *source.controls] if len(source.scenarios) == 1 else ["all"]
        chosen = listed(given.get("scenario"))
        study = prepare(source, given := {**given, "scenario": chosen or everything})
        self._left_out: list[str] = []
        if any(one.time.stochastic for one in study.models):
            names = [one.scenario for one in study.models]
            if not chosen and len(names) > _MOST_STOCHASTIC and not _sets_arguments(given):
                given["scenario"], self._left_out = names[:_MOST_STOCHASTIC], names[_MOST_STOCHASTIC:]
            study = prepare(source, given := {"runs": RUNS, **given})
        self._study, self._batch = study, given
        self._single = {name: value for name, value in given.items() if name in CaseOptions.__annotations__}
        if study.varied and prepare(source, self._single).varied:
            hint = "give each parameter one value; `samples` adds bands"
            raise error("E1552", "a report is of one set of parameters", hint=hint)
        self.case, self.inputs = study.cases[0], study.inputs
        find_outputs(study.models, [*listed(self._outputs), *listed(of)])
        self._of = of or self._first_total()
        self.origin = study.provenance(outputs=self._outputs, of=self._of)

    def deterministic_options(self, scenario: str) -> dict[str, Any]:
        """Give the options for one deterministic run of a scenario, less the arguments of controls that it lacks."""
        model = next(one for one in self._study.models if one.scenario == scenario)
        own = {parameter.public for parameter in model.parameters.values()}
        values = (self._single.get("set") or {}).items()
        kept = {key: value for key, value in values if not _is_argument(key) or key.partition("[")[0] in own}
        return {**self._single, "scenario": scenario, "set": kept, "stochastic": False}

    def _first_total(self) -> str | None:
        """Choose the default for `of`: the first output that is one number, or None if there is none.

        An uninfected compartment is the last resort, since it is no burden.
        """
        model = self.case.model
        outputs = find_outputs(self._study.models, self._outputs)[0]
        totals = [name for name, one in outputs.items() if not (one.dims or one.is_label or name in COSTS)]
        return min(totals, key=lambda name: name in model.variables and name not in model.infected, default=None)

    def scenarios(self) -> Iterator[Html]:
        """Run the scenarios, and yield the HTML of a table of their last values and of plots of their outputs."""
        results = RunRequest(prepare(self.source, self._batch), self._outputs).whole().dataset()
        figures, notes = plot_apart(results)
        described = {one.name.name: one.description for one in self.source._controls}
        totals = [name for name, values in results.items() if set(values.dims) <= {"scenario", "sample", "run", "time"}]
        totals = [name for name in totals if results[name].dtype.kind == "f" and name not in ("cost_low", "cost_high")]
        rows, ends = [], set()
        for index, (name, case) in enumerate(zip(results["scenario"].values, self._study.cases, strict=True)):
            own = results.isel(scenario=index).sel(time=self._study.reports(case, None).times[-1])
            about = described.get(name) or controls(case)
            ends.add(float(own["time"]))
            last = [_mean(own[total]) for total in totals[:_MOST_COLUMNS]]
            rows.append((tag("span", _swatch(index), " ", name, kind="key"), *last, "" if about == name else about))
        yield table(("Scenario", *totals[:_MOST_COLUMNS], "What it is"), rows)
        when = f", at {self.case.model.time.unit} {ends.pop():g}" if len(ends) == 1 else ""
        yield note(f"The table has the last report{when}." + f" In the plots: {'; '.join(notes)}." * bool(notes))
        if self._left_out:
            yield note(f"Left out to save time: {', '.join(self._left_out)}. `--scenario all` runs every scenario.")
        yield tag("div", *(picture(figure, title) for title, figure in figures), kind="panels")

    def sensitivity(self) -> Iterator[Html]:
        """Yield the HTML of a plot and a table that rank the parameters by elasticity.

        A model that starts at rest stays there whatever its parameters, so there a scenario with a control is used.
        """
        solved = any(isinstance(one.value, checked.Unknown) for one in self.case.model.parameters.values())
        solved &= self.case.model.starts_at_rest
        model = next((one for one in self._study.models if one.uses and solved), self.case.model)
        hold = self._single.get("hold")
        scalars = [one for one in model.parameters.values() if not one.dims and not one.is_label]
        wrt = list(dict.fromkeys(one.public for one in scalars if hold or not isinstance(one.value, checked.Unknown)))
        if not (self._of and wrt):
            return
        warnings.filterwarnings("ignore", r"warning\[W1207", ModelWarning)  # the notes say it; the page restores this
        results = sensitivity(
            self.source, self._of, None, "local", wrt, self.deterministic_options(model.scenario)
        ).dataset()
        when = f" at {model.time.unit} {float(results['time']):g}" if "time" in results.coords else ""  # R0 has none
        yield tag("p", f"How {self._of}{when}, under {model.scenario}, responds to each parameter without strata.")
        top = results.isel(parameter=slice(_MOST_RANKED))
        yield picture(plot_sensitivity(top), "The parameters, ranked")
        yield _columns(top, ("parameter", *map(str, top["output"].dims)), ("elasticity", "value", "gradient"))
        count = results.sizes["parameter"]
        cut = [f"These are the first {_MOST_RANKED} of {count}."] * (count > _MOST_RANKED)
        chance = ["Each random draw is replaced by its mean."] * model.time.stochastic
        yield from map(note, [*cut, *chance, *results.attrs["notes"].splitlines()])

    def frontier(self) -> Iterator[Html]:
        """Yield the HTML of a plot and a table of the scenarios' costs against their effects."""
        if not (self._of and self.case.model.has_costs and any(one.uses for one in self._study.models)):
            return
        results = compare(self.source, self._of, None, None, None, self._batch).dataset()
        yield picture(plot_frontier(results), "Cost against effect")
        tests = ("averted_low", "averted_high", "averted_2.5%", "averted_97.5%", "p")
        costs = COSTS if (results["cost_high"] > results["cost_low"]).any() else ("cost",)
        names = ("value", "averted", *(name for name in tests if name in results), *costs, "icer", "efficient")
        yield _columns(results, ("scenario",), names)
        yield from map(note, results.attrs["notes"].splitlines())


def _sets_arguments(options: Mapping[str, Any]) -> bool:
    """Tell whether a control's argument may be set. If so, any scenario may be the only one with that control."""
    return "params" in options or any(_is_argument(key) for key in options.get("set", ()))


def _is_argument(key: str) -> bool:
    return "." in key.partition("[")[0]


def _mean(values: xarray.DataArray) -> float:
    known = values.values[np.isfinite(values.values)]
    return float(known.mean()) if known.size else np.nan


def _columns(results: xarray.Dataset, dims: tuple[str, ...], names: tuple[str, ...]) -> Html:
    """Write the variables `names` of a Dataset as an HTML table, with a row for each cell along `dims`."""
    frame = results[list(names)].to_dataframe(dim_order=dims).reset_index()
    return table((*dims, *names), frame[[*dims, *names]].to_numpy(object).tolist())


def _swatch(index: int) -> Html:
    """Draw as inline SVG a sample of the line that the plots give the scenario with this index."""
    style = line_style(index)
    dashes = () if isinstance(style["linestyle"], str) else style["linestyle"][1]
    stroke = f'stroke="{style["color"]}" stroke-width="2.5" stroke-dasharray="{" ".join(f"{2 * d:g}" for d in dashes)}"'
    return Html(f'<svg width="28" height="10" aria-hidden="true"><path d="M0 5h28" {stroke}/></svg>')
