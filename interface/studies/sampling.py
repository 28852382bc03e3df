"""Global sensitivity: how an output varies over the ranges and priors of the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from schisto import compiler, runtime
from schisto.dsl import Floats, error, warn

from ..options.datasets import joined
from ..options.keywords import Time, Wrt, whole
from ..options.ranges import ADD_A_RANGE, Varied, prior_of, read_wrt, uncertain, wrt_items
from ..options.study import Study
from ..options.targets import InputCells
from ..output import Arrays
from .local import gradient_caveats, ranked, unknowns_notes
from .observing import Observer, OutputValues, check_memory
from .questions import cell_names, each_cell, join_notes


@dataclass(frozen=True)
class _GlobalMethod:
    """How a global method is presented, and how many samples it takes by default."""

    title: str
    samples: int
    measure: str  # by which it ranks
    meaning: str


METHODS = {
    "sobol": _GlobalMethod(
        "Sobol indices", 1024, "total", "Each is a share of its variance: first alone, total with all interactions."
    ),
    "morris": _GlobalMethod(
        "Morris effects", 128, "mu_star", "mu_star is the mean size of its change over a range; sigma is their sd."
    ),
    "prcc": _GlobalMethod("Partial rank correlations", 1024, "prcc", "They measure monotonic effects alone."),
    "dgsm": _GlobalMethod(
        "Derivative-based measures", 256, "bound", "dgsm is the mean squared gradient; no total index exceeds bound."
    ),
}
_FEWEST = 8
_MONOTONIC = 0.7  # the least share of the ranks' variance that a regression should explain


def global_sensitivity(
    study: Study, of: str, at: Time | Sequence[Time] | None, method: str, samples: int | None
) -> Arrays:
    """Rank the parameters by a global method's indices of the output `of`, over their ranges and priors."""
    if study.batch.saved and study.batch.saved.count > study.batch.saved.runs:
        hint = f"`--method {method}` chooses the parameter sets: resume a state with one, or use `--method local`"
        raise error("E0926", "this works on one saved sample at a time", hint=hint)
    if study.varied:
        hint = f"`--method {method}` chooses the parameter sets: give ranges with `--wrt NAME=LOW..HIGH`"
        raise error("E0926", f"this works on one value of `{study.varied[0].text}` at a time", hint=hint)
    count = whole("samples", METHODS[method].samples if samples is None else samples, _FEWEST, 10**8)
    parts = [_GlobalAnalysis(Observer(study, case, of, at), method).run(count) for case in study.cases]
    notes = join_notes(part.attrs["notes"] for part in parts)
    results = joined(study, parts, of=of, at=at, method=method, samples=count)
    return ranked(results, METHODS[method].measure).with_attrs(notes=notes)


class _GlobalAnalysis:
    """A global sensitivity analysis of one scenario."""

    def __init__(self, observer: Observer, method: str) -> None:
        self.observer, self.study, self.case, self.subject = observer, observer.study, observer.case, observer.subject
        self.method, self.seed, self.notes = method, self.study.batch.seed, unknowns_notes(self.study, self.case)
        varied = self._varied(self.study.wrt)
        self.inputs = [one.input for one in varied]
        self.names = cell_names(self.inputs, runtime.studies.designs.MOST_INPUTS)
        self.priors = {one.input.cells: self._prior(one) for one in varied}
        self.width = len(self.names)

    def _varied(self, wrt: Wrt | None) -> list[Varied]:
        """List the inputs to vary: those of `wrt` that this scenario has, or else the uncertain ones not set."""
        case = self.case
        if wrt:
            # A range that is not given comes from this scenario's own file.
            absent = {one.input.text for one in read_wrt(self.study.cases, wrt) if not case.has(one.input.cells)}
            varied = read_wrt([case], {name: bounds for name, bounds in wrt_items(wrt) if name.strip() not in absent})
        else:
            varied = [one for one in uncertain([case]) if one.input.cells[0] not in case.settings]
        if not varied:
            message = f"`--method {self.method}` needs ranges, and no free parameter has one"
            raise error("E0925", message, hint=ADD_A_RANGE)
        return varied

    def _prior(self, varied: Varied) -> runtime.Prior:
        prior = prior_of([self.case], varied)
        counts = varied.input.cells[0] in compiler.shaping_parameters(self.case.model, "stages")
        return runtime.studies.designs.CountPrior(**vars(prior)) if counts else prior

    def run(self, count: int) -> Arrays:
        """Run the method's design of `count` samples, and give its indices with their notes."""
        if self.method == "prcc" and count < self.width + _FEWEST:
            hint = f"pass `--samples {4 * self.width + _FEWEST}` or more"
            raise error("E1208", f"{count} samples are too few to correlate {self.width} inputs", hint=hint)
        check_memory(count * self.width)
        with np.errstate(divide="ignore", invalid="ignore"):
            found: dict[str, Floats] = getattr(self, f"_{self.method}")(count)
        about, sizes = METHODS[self.method], self.observer.sizes
        heading = f"{about.title} of {self.observer.title}, from {self.runs:,} runs, with 95% intervals."
        if self.is_constant.any():
            where = "" if self.is_constant.all() else " at some times or cells"
            self.notes.append(f"{self.subject.text} does not vary{where} in {self.case.model.scenario}: no ranking.")
        dims, shape = (*sizes, "parameter"), (*sizes.values(), self.width)
        blank = 0.0 if self.method == "morris" else np.nan
        variables = {
            name: (dims, np.where(self.is_constant[:, None], blank, values).reshape(shape))
            for name, values in found.items()
        }
        attrs = self.observer.attrs(self.method, [f"{heading} {about.meaning}", *self.notes])
        return Arrays(variables, self.observer.coords | {"parameter": self.names}, attrs)

    def _sobol(self, count: int) -> dict[str, Floats]:
        """Run Saltelli's design, and give the first-order and total Sobol indices. Chance's own goes in a note."""
        chance = self.case.model.time.stochastic
        design = runtime.studies.designs.saltelli(self.priors, count, self.seed, chance)
        results, _, _ = self._evaluate(design, (0, 1, *[0] * self.width, *[1] * chance))
        found = runtime.studies.indices.sobol(results, self.seed)
        if chance:
            share = np.nanmax(found["total"][:, -1], initial=0)
            self.notes.append(f"Chance is one more input, with a total index of {share:.2g}; --runs averages it out.")
        return {name: values[:, : self.width] for name, values in found.items()}

    def _morris(self, count: int) -> dict[str, Floats]:
        design = runtime.studies.designs.trajectories(self.priors, count, self.seed)
        results, kept, _ = self._evaluate(design, (0,) * design.size)
        if self.case.model.time.stochastic:
            self.notes.append("Chance adds to mu_star and sigma, but not to mu; --runs averages it out.")
        return runtime.studies.indices.morris(results, design.turns[kept], design.steps[kept], self.seed)

    def _prcc(self, count: int) -> dict[str, Floats]:
        """Run a Latin hypercube, and give the partial rank correlations. Warn if the effects are not monotonic."""
        design = runtime.studies.designs.latin_hypercube(self.priors, count, self.seed)
        results, kept, _ = self._evaluate(design, (0,))
        found = runtime.studies.indices.prcc(results, design.first[kept])
        if (explained := found.pop("explained")[~self.is_constant].min(initial=1)) < _MONOTONIC:
            message = f"monotonic effects explain only {explained:.0%} of the variance of the ranks"
            warn("W1209", message, hint="these correlations may miss what matters: use `--method sobol`")
        return found

    def _dgsm(self, count: int) -> dict[str, Floats]:
        """Run gradients over a Sobol sequence, and give their mean squares and the bounds on the total indices."""
        studies = runtime.studies
        caveats = gradient_caveats(self.case, self.subject.output.name, self.inputs)
        smooth = caveats.differentiable()
        design = studies.designs.space_filling(self.priors, count, self.seed)
        results, kept, observed = self._evaluate(design, (0,), smooth)
        caveats = replace(caveats, absent={**caveats.absent, **observed.absent})
        values = studies.designs.by_parameter(self.priors, design.first[kept])
        weights = [
            studies.indices.poincare_weights(self.priors[one.cells], values[one.cells] / one.scale)
            * (np.nan if one.cells in caveats.partial else 1)
            for one in smooth
        ]
        gradients = (observed.gradients[kept] * each_cell(smooth, (one.scale for one in smooth))).swapaxes(1, 2)
        flat = np.hstack([each.reshape(len(results), -1) for each in weights])
        found = studies.indices.dgsm(results, gradients, flat, self.seed)
        self.notes += caveats.notes()
        if np.isnan(flat).any() or len(smooth) < len(self.inputs):
            note = "There is no bound for a parameter that is discrete or acts in jumps: use --method sobol."
            self.notes.append(note)
        columns = np.cumsum(each_cell(self.inputs, (one in smooth for one in self.inputs))) - 1
        absent = each_cell(self.inputs, (one.cells in caveats.absent for one in self.inputs))
        return {name: np.where(absent, np.nan, values[:, columns]) for name, values in found.items()}

    def _evaluate(
        self, design: runtime.studies.designs.Design, streams: tuple[int, ...], perturbed: Sequence[InputCells] = ()
    ) -> tuple[Floats, NDArray[np.bool_], OutputValues]:
        """Run a design, whose members with the same entry in `streams` share their random numbers.

        Gives the results as (group, member, output) without any group that had a failure, a mask of the groups that are
        kept, and all that was observed.
        """
        batch = replace(self.study.batch, samples=runtime.Samples((design,))).independent(streams)
        observed = self.observer.observe(batch, perturbed, failure_log := runtime.FailureLog())
        failure_log.report()
        groups = len(design.first)
        results = observed.values.reshape(groups, design.size, batch.runs, -1).mean(2)
        kept = np.isfinite(results).all((1, 2))
        if perturbed:
            exist = each_cell(perturbed, (one.cells not in observed.absent for one in perturbed))
            kept &= np.isfinite(observed.gradients[..., exist]).all((1, 2))
        if kept.sum() < max(groups / 2, _FEWEST + self.width * (self.method == "prcc")):
            hint = "narrow the ranges to where the model can be run"
            raise error("E1206", f"only {kept.sum():,} of {groups:,} samples are free of failed runs", hint=hint)
        if not kept.all():
            lost = f"{groups - kept.sum():,} of {groups:,} samples are left out for a failed run"
            self.notes.append(f"{lost}, which biases the result: narrow the ranges to where the model can be run.")
        self.runs, results = batch.count, results[kept]
        # A model at rest varies by rounding error, or by the integrator's, and indices of that would look real.
        noise = 10 * (self.case.rtol or compiler.RTOL) if self.case.model.time.scheme == "ode" else 1e-11
        self.is_constant = results.std((0, 1)) <= noise * np.abs(results).mean((0, 1))
        return results, kept, observed
