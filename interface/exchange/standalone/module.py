"""The text of a module: its constants, the model's functions, and then what they need of `support.py`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from math import lcm, prod

import numpy as np
import sympy

from schisto import compiler, runtime
from schisto.compiler import Expr, Op, in_order
from schisto.dsl import Diagnostic, Floats, ModelError, error, hidden_name, is_hidden

from ..names import one_line
from ..timeline import Happening, stepwise, timeline
from .body import Body, entries
from .facts import Facts, free_names
from .spelling import comment, key, literal, quoted, support_for

MOST_NUMBERS = 2_000_000  # written out in one module

_HEAD = '''"""A compartment model that needs only JAX, written by schisto {version}.

`simulate(params)` gives "time" and each output, with time as its first axis. `params` holds only what differs from
`PARAMETERS`, in the units shown there. What was solved for a start at rest is not solved again.
`init(params)` gives the state at the start, and {moving}.
"""
'''
_STEPPING = "`step(state, params)` the next"
_INTEGRATING = "`advance(state, params, until)` a later one. `slopes(state, params)`\nis the differential equations"
_SIMULATE_STEPS = """def simulate(params=None, times=TIMES):
    return run_steps(init(params), params, step, report, times)"""
_SIMULATE_SLOPES = """def advance(state, params, until):
    return advance_to(state, params, until, slopes, switches, {events})


def simulate(params=None, times=TIMES):
    def until(state, time):
        return report(advance(state, params, time), params)

    return jax.lax.scan(until, init(params), jnp.asarray(times, float))[1]"""


def as_module(case: runtime.Case, reports: runtime.Schedule, origin: Mapping[str, object]) -> str:
    """Write a case as the text of a Python module that needs only JAX, and that records its `origin`."""
    model = case.model
    if model.time.scheme == "ode" and (found := stepwise(model)):
        message, other = "under `ode`, a JAX module cannot hold {}", "export with `--scheme hazard`, or "
        raise ModelError(Diagnostic("E1306", message.format(what), span, other + hint) for what, span, hint in found)
    facts = Facts(case)
    functions = list(_Functions(facts, runtime.check_timing(case, float(reports.times[-1]))).all())
    code = "\n\n\n".join(["\n\n".join(_constants(facts, reports.times)), *functions])
    imports, helpers = support_for(code)
    head = _HEAD.format(version=origin["version"], moving=_INTEGRATING if facts.continuous else _STEPPING)
    about = comment(f"The model {model.name}", model.description, f"scenario {model.scenario}").strip()
    about += "".join(f"\n# {name}: {one_line(str(origin[name]))}" for name in ("model_hash", "options"))
    opening = f"{head}\n{about}\n\nfrom __future__ import annotations\n\n" + "\n".join(imports)
    opening += '\n\njax.config.update("jax_enable_x64", True)\n\n'
    return opening + "\n\n\n".join([code, "# The rest is the same for every model.", *helpers]) + "\n"


def _constants(facts: Facts, times: Floats) -> Iterator[str]:
    """Yield the source of the exported constants, such as `TIMES`, `PARAMETERS` and `SHAPES`, a block at a time."""
    model, case, spelling = facts.model, facts.case, facts.spelling
    inputs = {name: one for name, one in (*model.parameters.items(), *model.variables.items()) if not is_hidden(name)}
    values = {name: value for name, value in {**case.settings, **facts.plain_inputs}.items() if name in inputs}
    known = {name: value for name, (_, value) in facts.equations.arrays.items()}
    known |= {hidden_name("rest", of=hidden_name("at", of=name)): value for name, value in facts.solved.items()}
    arrays = {own: known[name] for name, own in spelling.arrays.items()}
    if (
        count := sum(np.size(_brief(value)) for value in values.values()) + sum(map(np.size, arrays.values()))
    ) > MOST_NUMBERS:
        raise error("E1304", f"the module would hold {count:,} numbers", facts.span, f"the limit is {MOST_NUMBERS:,}")

    lines = [
        f"START = {float(model.time.start)!r}{comment(f'times are in {model.time.unit}s')}",
        f"TIMES = {_times(times)}",
    ]
    lines += [f"DT = {float(model.time.step)!r}"] if model.time.step else []
    lines += [f"RTOL, ATOL = {case.rtol or compiler.RTOL!r}, {case.atol or compiler.ATOL!r}"] * facts.continuous
    yield "\n".join([*lines, f"ROUNDING = {model.time.rounding}"])
    if dims := {quoted(name): repr(dim.coordinates) for name, dim in model.dims.items() if not is_hidden(name)}:
        yield "\n".join(entries(dims, "DIMENSIONS = {", "}"))
    if any(each.is_label for each in (*inputs.values(), *model.lets.values())):
        yield f"LABELS = {model.labels!r}  # as a value, a label is its position here"
    lines = []
    for name in filter(values.__contains__, inputs):
        unit = model.parameters[name].unit if name in model.parameters else None
        number = _brief(values[name] / float(unit.scale if unit else 1))
        remarks = unit.text if unit else "at the start", *facts.remarks(name), "a label" * inputs[name].is_label
        lines.append(f"    {quoted(name)}: {literal(number, '    ')},{comment(*remarks)}")
    yield "\n".join(["PARAMETERS = {", *lines, "}"])
    fixed = compiler.shaping_parameters(model)
    shapes = {quoted(name): str(model.shape(one.dims)) for name, one in inputs.items() if name not in fixed}
    yield "\n".join(["# Of all that `params` may hold.", *entries(shapes, "SHAPES = {", "}")])
    if arrays:
        yield "\n".join(f"{name} = jnp.array({literal(value)})" for name, value in arrays.items())


def _brief(values: Floats) -> Floats:
    """Shorten values: drop the last digit's noise from a change of unit, and give one number if all are the same."""
    values = np.asarray(values)
    short = (
        np.vectorize(lambda number: float(f"{number:.12g}"), otypes=[float])(values) if values.size < 1000 else values
    )
    values = np.where(np.abs(short - values) <= 3e-16 * np.abs(values), short, values)
    return np.asarray(values.flat[0]) if np.all(values == values.flat[0]) else values


def _times(times: Floats) -> str:
    """Write the report times as the source of a list, which is a comprehension if they are many and evenly spaced."""
    first, gaps = float(times[0]), len(times) - 1
    length = float(times[-1] - first)
    if gaps < 8 or not np.allclose(times, first + np.arange(gaps + 1) * length / gaps, 1e-15, 0):
        return literal(times)
    return f"[{f'{first!r} + ' if first else ''}k * {length!r} / {gaps} for k in range({gaps + 1})]"


class _Functions:
    """Writes the model's own functions, from `init` to `simulate`."""

    def __init__(self, facts: Facts, repeats: int) -> None:
        self.facts, self.equations, self.spelling, self.repeats = facts, facts.equations, facts.spelling, repeats
        self.happenings = [each for each in timeline(self.equations) if each.update]

    def all(self) -> Iterator[str]:
        """Yield the source of each exported function of the model, in the order of the module."""
        yield self.init()
        if self.facts.continuous:
            yield self.update("slopes", self.equations.rhs, "How fast each variable changes.")
            yield self.switches()
        else:
            yield from self.step()
        yield from self.events()
        yield from self.report()
        listed = "events(params)" if self.happenings else "[]"
        yield _SIMULATE_SLOPES.format(events=listed) if self.facts.continuous else _SIMULATE_STEPS

    def init(self) -> str:
        """Write the source of the exported `init`, which gives the state at the start."""
        body, equations = Body(self.facts, at_start=True), self.equations
        values = {'"t"': "START"} | {key(name): body.local(name) for name in equations.variables}
        for name, history in equations.histories.items():
            before = f"jnp.asarray({body.over(history.before, history.dims)})[..., None]"
            values[key(name)] = f"jnp.full({(*self.spelling.shape(history.dims), history.slots)}, {before})"
        values |= dict.fromkeys(map(key, equations.controls), "0")
        if self.facts.continuous:
            cells = sum(prod(self.spelling.shape(self.spelling.dims(name))) for name in equations.rhs)
            values |= {'"next step"': "0", '"trials made"': "0", '"error credit"': f"jnp.full({cells}, CREDIT)"}
        else:
            values['"steps taken"'] = "0"
        closing = "} | clocks(events(params)))" if self.happenings else "})"
        return _function(
            "init(params=None)", "The state at the start.", [*body.lines, *entries(values, closing=closing)]
        )

    def update(self, name: str, values: Mapping[str, Expr], about: str = "") -> str:
        """Write the source of a function `name`, described by `about`, that gives a dict of `values` in a state."""
        body = Body(self.facts)
        texts = {key(each): body.over(value, self.spelling.dims(each), True) for each, value in values.items()}
        return _function(f"{name}(state, params=None)", about, [*body.lines, *entries(texts)])

    def switches(self) -> str:
        """Write the source of the exported `switches`, which lists the values whose change stops the integration."""
        facts, body = self.facts, Body(self.facts)
        roots = [*self.equations.rhs.values(), *(x.condition for x in self.happenings if x.condition is not None)]
        roots += [facts.values[name] for name in in_order(facts.values, {n for x in roots for n in free_names(x)})]
        found = []
        for each in (each for root in roots for each in sympy.ordered(root.atoms(Op))):
            names = free_names(each)
            if not facts.changing.isdisjoint(names) and facts.in_roots.isdisjoint(names):
                found += _switches(each)
        texts = [f"    {body.over(each, facts.dims(each))}," for each in dict.fromkeys(found)]
        about = "The comparisons and roundings at which a slope or a condition can jump."
        return _function(
            "switches(state, params=None)", about, [*body.lines, "return [", *texts, "]"] if texts else ["return []"]
        )

    def step(self) -> Iterator[str]:
        """Yield the source of the exported `step`, after that of any `histories` and of each phase that it calls."""
        equations, time = self.equations, self.facts.model.time
        lines = [f"state = fire_all(state, params, events(params), most={self.repeats})"] * bool(self.happenings)
        if equations.histories:
            body = Body(self.facts)
            texts = {
                key(n): f"record(state[{key(n)}], {body.over(h.value, h.dims)})" for n, h in equations.histories.items()
            }
            yield _function("histories(state, params=None)", "", [*body.lines, *entries(texts)])
            lines.append("recorded = histories(state, params)")
        for number, phase in enumerate(equations.phases, 1):
            name = self.spelling.fresh(f"phase_{number}")
            yield self.update(name, phase, "The new values of what this phase of a step changes.")
            lines.append(f"state = state | {name}(state, params)")
        step = time.step or 1
        ticks = lcm(time.start.denominator, step.denominator)
        clock = f"({float(time.start * ticks)!r} + count * {float(step * ticks)!r}) / {float(ticks)!r}"
        lines += ['count = state["steps taken"] + 1']
        lines += [f'return state{" | recorded" * bool(equations.histories)} | {{"steps taken": count, "t": {clock}}}']
        yield _function("step(state, params=None)", "The state one step later.", lines)

    def events(self) -> Iterator[str]:
        """Yield the source of each event's action and any condition, and then of the `events` that lists them."""
        body, listed = Body(self.facts, at_start=True), []
        for each in self.happenings:
            name = self.spelling.fresh(each.name[:60])
            yield self.update(name, each.update)
            if each.condition is None:
                trigger = ", ".join(_timing(body, each))
            else:
                test, own = Body(self.facts), self.spelling.fresh(f"{name}_holds")
                text = test.test(each.condition)
                yield _function(f"{own}(state, params=None)", "", [*test.lines, f"return jnp.asarray({text})"])
                trigger = f"when={own}"
            listed.append(f"    Event({quoted(f'event {name}')}, {name}, {trigger}),")
        if listed:
            yield _function(
                "events(params=None)", "In the order in which they fire.", [*body.lines, "return [", *listed, "]"]
            )

    def report(self) -> Iterator[str]:
        """Yield the source of the exported `outputs` and `report`, and of `restart_incidence` if it is needed."""
        body, model = Body(self.facts), self.facts.model
        texts = {'"time"': 'state["t"]'}
        for name in (name for name in model.outputs if not model.is_built_in(name)):
            scale = model.parameters[name].unit.scale if name in model.parameters else 1
            texts[quoted(name)] = body.over(sympy.Symbol(name) / sympy.Rational(scale), self.spelling.dims(name), True)
        yield _function("outputs(state, params=None)", "", [*body.lines, *entries(texts)])
        following = "state"
        if self.equations.marks:
            name = self.spelling.fresh("restart_incidence")
            yield self.update(name, self.equations.marks)
            following += f" | {name}(state, params)"
        about = "The state after a report, and what it shows."
        yield _function("report(state, params=None)", about, [f"return {following}, outputs(state, params)"])


def _switches(each: Op) -> list[Expr]:
    """List the comparisons or roundings whose values change where this operation jumps; none if it is smooth."""
    op = compiler.symbols.op
    if each.name in ("==", "!="):
        return [op("<=", *each.operands), op("<=", *reversed(each.operands))]
    if each.name == "mod":
        return [op("floor", op("/", *each.operands))]
    return [each] if each.name in ("<", "<=", "floor", "ceil", "rank") else []


def _timing(body: Body, each: Happening) -> Iterator[str]:
    """Yield the source of the `times`, `period` and `until` arguments of a timed `Event`."""
    yield f"times=[{', '.join(map(body, each.times))}]"
    for name, time in (("period", each.period), ("until", each.until)):
        if time is not None:
            yield f"{name}={body(time)}"


def _function(signature: str, about: str, lines: Iterable[str]) -> str:
    """Write the source of a function from its signature, its docstring `about`, and the lines of its body."""
    return "\n    ".join([f"def {signature}:", *[f'"""{about}"""'] * bool(about), *lines])
