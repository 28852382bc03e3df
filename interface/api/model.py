"""A loaded model, and all that can be asked of it. Each method imports what it needs, so that loading is quick."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

from schisto import dsl

from .options import BatchOptions, CaseOptions, Time, Wrt

if TYPE_CHECKING:
    import xarray

    from .listing import Listing
    from .study import Study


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
        from .study import prepare

        return prepare(self._source, options, allowed, wrt)

    def equations(self, **options: Unpack[CaseOptions]) -> Listing:
        """The difference or differential equations as text, with `.latex`."""
        from schisto.compiler import list_equations

        from .listing import Listing

        return Listing(list_equations(self._study(options, CaseOptions).only_case.equations()))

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
        from .running import run

        return run(self._study(options, wrt=wrt), outputs, at, summary)

    def sensitivity(
        self,
        of: str,
        at: Time | Sequence[Time] | None = None,
        *,
        wrt: Wrt | None = None,
        **options: Unpack[BatchOptions],
    ) -> xarray.Dataset:
        """The `gradient` and `elasticity` of an output for each `parameter`, the largest elasticity first."""
        from .gradients import gradients

        return gradients(self._study({**options, "stochastic": False}), of, at, wrt)

    def function(
        self,
        outputs: str | Sequence[str] | None = None,
        wrt: Wrt | None = None,
        *,
        at: Time | Sequence[Time] | None = None,
        **options: Unpack[CaseOptions],
    ) -> Callable[..., dict[str, Any]]:
        """A pure function from a dict of the parameters `wrt` to a dict of outputs, fit for `jit`, `grad` and `vmap`."""
        from .pure import function

        return function(self._study(options, CaseOptions), outputs, wrt, at)

    def stepper(self, **options: Unpack[CaseOptions]) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """The jitted pair `init(params, key=None)` and `step(state, params)`. `state["S"]` reads a variable."""
        from .pure import stepper

        return stepper(self._study(options, CaseOptions))
