"""A loaded model, and all that can be asked of it. Each method imports what it needs, so that loading is quick."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from schisto import dsl

from .options.keywords import BatchOptions, Bounds, CaseOptions, Time, Wrt

if TYPE_CHECKING:
    import xarray

    from .methods.listing import EquationListing
    from .options.study import Study
    from .pages.documents import SavableText


class Model:
    """A checked model, from `schisto.load` or `schisto.loads`. It never changes: options are given to each call.

    The shared options are `scenario`, `set`, `params`, `hold`, `scheme`, `step`, `until`, `every`, `rtol`, `atol`,
    `stochastic` and `seed`; and for batches `sweep`, `samples`, `runs` and `cluster`.
    """

    def __init__(self, source: dsl.Source) -> None:
        self._source = source

    @property
    def name(self) -> str:
        return self._source.name

    @property
    def description(self) -> str:
        return self._source.description

    @property
    def text(self) -> str:
        return self._source.text

    @property
    def scenarios(self) -> tuple[str, ...]:
        return self._source.scenarios

    def __repr__(self) -> str:
        return f"<schisto model {self.name}>"

    def _study(self, options: Any, allowed: Any = BatchOptions, wrt: Wrt | None = None) -> Study:
        from .options.study import prepare

        return prepare(self._source, options, allowed, wrt)

    def equations(self, **options: Unpack[CaseOptions]) -> EquationListing:
        """The difference or differential equations as text, with `.latex`."""
        from .methods.listing import equations

        return equations(self._study(options, CaseOptions))

    def solve(self, **options: Unpack[CaseOptions]) -> Any:
        """Each `?`, as `.values` in its own unit and as `.formulas`. Several scenarios give a dict of these."""
        from .steady.unknowns import solve

        return solve(self._study(options, CaseOptions))

    def equilibria(
        self,
        *,
        vary: str | Mapping[str, Bounds | None] | None = None,
        outputs: str | Sequence[str] | None = None,
        **options: Unpack[CaseOptions],
    ) -> Any:
        """All feasible equilibria with their stability; or with `vary={name: (low, high)}`, their branches."""
        from .steady.branches import branches
        from .steady.equilibria import equilibria

        study = self._study(options, CaseOptions)
        return equilibria(study, outputs) if vary is None else branches(study, vary, outputs)

    def r0(self, *, wrt: Wrt | None = None, **options: Unpack[BatchOptions]) -> Any:
        """The reproduction number, as `.value` and `.formula`. A batch gives a Dataset of `value`."""
        from .steady.reproduction import r0

        return r0(self._study(options, wrt=wrt))

    def run(
        self,
        *,
        outputs: str | Sequence[str] | None = None,
        at: Time | Sequence[Time] | None = None,
        summary: bool = False,
        wrt: Wrt | None = None,
        **options: Unpack[BatchOptions],
    ) -> xarray.Dataset:
        """The outputs over time. Several scenarios, samples or runs each add a dimension."""
        from .methods.running import RunRequest

        return RunRequest(self._study(options, wrt=wrt), outputs, at, summary).whole().dataset()

    def run_in_pieces(
        self,
        *,
        outputs: str | Sequence[str] | None = None,
        at: Time | Sequence[Time] | None = None,
        summary: bool = False,
        wrt: Wrt | None = None,
        **options: Unpack[BatchOptions],
    ) -> Iterator[xarray.Dataset]:
        """`run` for a batch that is larger than memory: a Dataset for a few samples or runs at a time."""
        from .methods.running import RunRequest

        return (
            piece.dataset() for piece in RunRequest(self._study(options, wrt=wrt), outputs, at, summary).in_pieces()
        )

    def sensitivity(
        self,
        of: str,
        at: Time | Sequence[Time] | None = None,
        *,
        method: str = "local",
        wrt: Wrt | None = None,
        **options: Unpack[BatchOptions],
    ) -> xarray.Dataset:
        """The `gradient` and `elasticity` of an output for each `parameter`, the largest elasticity first.

        The methods `sobol`, `morris`, `prcc` and `dgsm` give indices over the ranges and priors instead.
        """
        from .studies.sensitivity import sensitivity

        return sensitivity(self._source, of, at, method, wrt, options).dataset()

    def compare(
        self,
        of: str,
        at: Time | None = None,
        *,
        discount: float | str | None = None,
        wrt: Wrt | None = None,
        **options: Unpack[BatchOptions],
    ) -> xarray.Dataset:
        """For each `scenario`, by default all: the burden `of`, the amount `averted`, the `cost` and the `icer`."""
        from .studies.comparing import compare

        return compare(self._source, of, at, discount, wrt, options).dataset()

    def optimize(
        self,
        of: str,
        at: Time | None = None,
        *,
        budget: float | str | None = None,
        target: float | str | None = None,
        discount: float | str | None = None,
        wrt: Wrt | None = None,
        **options: Unpack[BatchOptions],
    ) -> xarray.Dataset:
        """The `value` of each control argument: for the least `of` within `budget`, or the least cost of `target`."""
        from .studies.optimizing import optimize

        return optimize(self._source, of, at, wrt, {"budget": budget, "target": target, "discount": discount}, options)

    def diagram(self, format: str = "svg", *, scenario: str | None = None) -> SavableText:
        """The compartments, flows and influences as the text of an `svg` or `dot` file, with `.save(path)`."""
        from .pages.documents import diagram

        return diagram(self._study({"scenario": scenario}), format)

    def report(
        self, *, of: str | None = None, outputs: str | Sequence[str] | None = None, **options: Unpack[BatchOptions]
    ) -> SavableText:
        """One page of HTML, with `.save(path)`. `of` is the output to rank parameters and compare scenarios by."""
        from .pages.documents import report

        return report(self, of, {**options, "outputs": outputs})

    def _repr_html_(self) -> str:
        from .pages.report import card

        return card(self)

    def fit(
        self,
        data: Any,
        *,
        wrt: Wrt | None = None,
        method: str | None = None,
        starts: int | None = None,
        chains: int | None = None,
        iterations: int | None = None,
        particles: int | None = None,
        predict: bool = False,
        **options: Unpack[CaseOptions],
    ) -> xarray.Dataset:
        """The `estimate` of each `parameter`, with `low`, `high` and `std_error`; from `nuts` or `pmcmc`, also `draws`.

        `data` is a path, a dict of columns, a DataFrame or a Dataset. `predict` adds the predictive band of each `row`.
        """
        from .fitting.fit import FitOptions, fit

        return fit(
            self._study(options, CaseOptions),
            data,
            wrt,
            FitOptions(method, starts, chains, iterations, particles, predict),
        )

    def likelihood(
        self, data: Any, *, particles: int | None = None, wrt: Wrt | None = None, **options: Unpack[BatchOptions]
    ) -> xarray.Dataset:
        """The `log_likelihood`; when stochastic, the mean of `runs` particle filters, with its `std_error`."""
        from .fitting.likelihood import likelihood

        return likelihood(self._study(options, wrt=wrt), data, particles)

    def to_sbml(self, **options: Unpack[CaseOptions]) -> str:
        """An `ode` model under one scenario, as the text of an SBML file."""
        from .exchange.exporting import to_sbml

        return to_sbml(self._source, options)

    def to_jax(self, **options: Unpack[CaseOptions]) -> str:
        """The model under one scenario, as the text of a Python module that needs only JAX."""
        from .exchange.exporting import to_jax

        return to_jax(self._source, options)

    def function(
        self,
        outputs: str | Sequence[str] | None = None,
        wrt: Wrt | None = None,
        *,
        at: Time | Sequence[Time] | None = None,
        **options: Unpack[CaseOptions],
    ) -> Callable[..., dict[str, Any]]:
        """A pure function from a dict of the parameters `wrt` to one of outputs, fit for `jit`, `grad` and `vmap`."""
        from .methods.pure import function

        return function(self._study(options, CaseOptions), outputs, wrt, at)

    def stepper(self, **options: Unpack[CaseOptions]) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """The jitted pair `init(params, key=None)` and `step(state, params)`. `state["S"]` reads a variable."""
        from .methods.pure import stepper

        return stepper(self._study(options, CaseOptions))
