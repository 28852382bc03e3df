"""The passes in order. What all scenarios share is checked once, and each then adds the controls that it uses."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, TypeVar

from ..core import model
from ..core.evaluation import Evaluator
from ..diagnostics import Diagnostic, Span
from ..fast import without_fast
from ..formulas import needs
from ..formulas.context import Context, Scope, Value
from ..formulas.expressions import formula
from ..formulas.functions import check_unused
from ..limits import MAX_STATE
from ..syntax import tree
from ..variants import Files, SymbolTable
from . import conditions, cycles, scenarios
from .actions import check_actions, check_setting
from .clock import PROVISIONAL, check_time
from .dimensions import BUILT_IN_TIMES, check_dimensions
from .events import check_event
from .flows import check_flow
from .names import check_definitions, declare

T = TypeVar("T")


class CommonPart(NamedTuple):
    """The checked model without its controls. `model` is whole only if `context` holds no error."""

    context: Context
    model: model.Model
    events: list[tuple[int, model.Event]]  # each with its entry's place in the symbol table
    fast: dict[str, Span]  # the variables listed after `fast`, which each scenario's model loses


def new_context(symbols: SymbolTable, files: Files) -> Context:
    """Start checking a model, with nothing known but the errors of its symbol table."""
    context = Context(symbols, files, PROVISIONAL, formula, declare)
    context.diagnostics += symbols.errors
    return context


def check_common(symbols: SymbolTable, files: Files, overrides: Mapping[str, str], has_costs: bool) -> CommonPart:
    """Check all of a model but its controls: time, dimensions, names, statements, cycles and numbers."""
    context = new_context(symbols, files)
    check_time(context, overrides)
    check_dimensions(context)
    costs = _provide_names(context, has_costs)
    check_definitions(context)
    _check_state_size(context)
    common = _check_statements(context, has_costs, costs)
    cycles.check_initial_cycles(context, common.model.phases)
    cycles.check_control_cycles(context, common.model.phases, common.model.at_rest)
    _run_numeric_checks(context)
    return common


def check_scenario(common: CommonPart, uses: Sequence[tree.Use]) -> tuple[model.Model, Context]:
    """Add a sum of controls to the common part, and return the model and the context that holds its errors."""
    context, events = common.context.fork(), list(common.events)
    places = {id(entry.item): number for number, entry in context.symbols.entries.items()}
    checked = []
    for planned in scenarios.expand_uses(context, uses):
        use, its_events = scenarios.check_use(context, planned)
        checked.append(use)
        events += [(places[id(planned.control)], event) for event in its_events]
    changes = [change for use in checked for change in use.changes]
    cycles.check_control_cycles(context, common.model.phases, changes, checked)
    scenarios.check_settled(context, changes)
    context.later.append(lambda evaluate: scenarios.check_overlaps(context, checked, evaluate))
    _run_numeric_checks(context)
    result = replace(
        common.model,
        dims=context.dims,
        labels=tuple(context.labels),
        parameters={**common.model.parameters, **context.parameters},
        events=tuple(event for _, event in sorted(events, key=lambda pair: pair[0])),
        uses=tuple(checked),
    )
    if common.fast and not any(each.severity == "error" for each in context.diagnostics):
        with context.attempt():
            result = without_fast(context, result, common.fast)
            cycles.check_initial_cycles(context, result.phases)
            cycles.check_control_cycles(context, result.phases, [*result.at_rest, *changes], checked)
    return result, context


def check_functions(common: CommonPart) -> list[Diagnostic]:
    """Check the functions that nothing has called so far, and return all the diagnostics."""
    context = common.context.fork()
    context.time = replace(context.time, step=PROVISIONAL.step)
    for function in context.symbols.of_type(tree.Function):
        with context.attempt():
            if function.name.name not in common.context.sizes:
                check_unused(context, function)
    return context.diagnostics


def _provide_names(context: Context, has_costs: bool) -> tuple[str, ...]:
    """Enter the names that no statement declares, and return those of the costs. A declaration can hide `cost`."""
    symbols = context.symbols
    parts = tree.descend((*symbols.of_type(tree.Control), *symbols.of_type(tree.Event)))
    context.changed = frozenset(part.place.name.name for part in parts if isinstance(part, tree.Change))
    provided = dict.fromkeys(symbols.names("observe"), needs.DATA)
    costs = model.COSTS if has_costs else {}
    provided |= dict.fromkeys(costs, needs.STATE | needs.TIME)
    for name in list(costs)[::2]:
        if (taken := symbols.find("value", name)) and name not in context.dims:
            message = f"`{name}` is an output of a model with costs"
            context.report("E0202", message, taken.item.span, "choose another name")
    for name, its_needs in provided.items():
        if not symbols.find("value", name) and name not in context.labels and name not in BUILT_IN_TIMES:
            context.values[name] = Value(context.name(name, (), context.time.span, its_needs))
    return tuple(name for name in costs if name in context.values and not symbols.find("value", name))


def _check_state_size(context: Context) -> None:
    cells = 0
    for variable in context.variables.values():
        if (cells := cells + math.prod(context.shape(variable.dims))) > MAX_STATE:
            message = f"with `{variable.name}`, the variables have more than {MAX_STATE:,} cells in all"
            return context.report("E0705", message, variable.span, "use fewer strata")


def _check_statements(context: Context, has_costs: bool, costs: tuple[str, ...]) -> CommonPart:
    """Check each statement that does more than declare a name, and assemble the model."""
    symbols = context.symbols
    flows: dict[int, list[model.Flow]] = {id(None): []}  # by the identity of their `then` block
    actions: dict[int, tuple[model.Action, ...]] = {}
    events: list[tuple[int, model.Event]] = []
    rules, givens, observations, outputs, data = [], [], [], [], []
    at_rest: list[model.Change] = []
    fast: dict[str, Span] = {}
    infected: tuple[tuple[str, ...], tuple[str, ...]] = ((), ())
    for number, entry in symbols.entries.items():
        with context.attempt():
            match item := entry.item:
                case tree.Flow():
                    flows[id(entry.phase)].append(check_flow(context, item))
                case tree.Phase():
                    flows[id(item)] = []
                    if written := [each for each in item.items if not isinstance(each, tree.Flow)]:
                        context.need_step("an action in a `then` block", written[0].span)
                    actions[id(item)] = check_actions(Scope(context, context.unique("phase", "then {}")), written)
                case tree.Event(tree.Moment("rest")):
                    if item.condition:
                        hint = "put the condition in a `where` after each action"
                        context.fail("E0603", "`at rest` is no event, so it takes no `if`", item.condition.span, hint)
                    scope = Scope(context, "at rest", "run")
                    found = context.each(lambda each: check_setting(scope, each, "`at rest`"), item.actions)  # noqa: B023
                    at_rest += [change for changes in found for change in changes]
                case tree.Event():
                    events.append((number, check_event(Scope(context, ""), item)))
                case tree.Rule():
                    rules.append(conditions.check_rule(context, item))
                case tree.Given():
                    givens.append(conditions.check_given(context, item))
                case tree.Observe():
                    observations.append(conditions.check_observation(context, item))
                case tree.Names("infected"):
                    infected = conditions.check_infected(context, item)
                case tree.Names("fast", (word,)):
                    fast |= conditions.check_fast(context, word)
                case tree.Names("data", (word,)):
                    data.append(word.name)
                case tree.Names("output", (word,)):
                    outputs.append(conditions.check_output(context, word))
                case tree.Definition("output", word):
                    outputs.append(word.name)
                case tree.Control(name=word) | tree.Combination(name=word) if word.name == scenarios.BASELINE:
                    context.fail("E0202", "`baseline` is the model without controls", word.span, "choose another name")

    items = (entry.item for entry in symbols.entries.values())
    order = [item.name.name for item in items if isinstance(item, tree.Definition | tree.Compartments)]

    def ordered(found: Mapping[str, T]) -> dict[str, T]:
        return {name: found[name] for name in order if name in found}

    variables = ordered(context.variables)
    checked = model.Model(
        name=Path(context.files.file).stem,
        description="",
        file=context.files.file,
        scenario=scenarios.BASELINE,
        fingerprint="",
        files=(),
        time=context.time,
        dims=context.dims,
        labels=tuple(context.labels),
        parameters=ordered(context.parameters),
        variables=variables,
        groups=ordered(context.groups),
        lets=ordered(context.lets),
        outputs=tuple(dict.fromkeys([*(outputs or variables), *costs])),
        has_costs=has_costs,
        phases=tuple(model.Phase(tuple(its_flows), actions.get(phase, ())) for phase, its_flows in flows.items()),
        rules=tuple(rules),
        events=(),
        uses=(),
        givens=tuple(givens),
        at_rest=tuple(at_rest),
        infected=infected[0],
        infected_by=infected[1],
        data=tuple(data),
        observations=tuple(observations),
        warnings=(),
    )
    if (given := checked.given_r0) and not checked.unknowns and not context.diagnostics:
        hint = "write `?` for the parameter that it should fix, as in `param beta = ? per day`"
        context.report("W1168", f"`given {given.text}` has no `?` to solve, and so does nothing", given.span, hint)
    return CommonPart(context, checked, events, fast)


def _run_numeric_checks(context: Context) -> None:
    evaluate = Evaluator(context, {})
    for check in context.later:
        with context.attempt():
            check(evaluate)
