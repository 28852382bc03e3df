"""Like events share one piece of code, and do just what they would do apart."""

import jax
import numpy as np
import pytest
from pytest import approx

import schisto
from schisto import runtime
from schisto.compiler.program import tables

HEAD = """time {{ unit day; step 1; until 8; scheme {scheme} }}
dim age = young, old
compartments people[age] {{ S = 900; I = 100 }}
state last = 0
param cure = 0.1; param share = 0.3; param late = 4.5; param dose[age] = [3, 5]
flow S -> I rate 0.2 * I / people
flow I -> S rate cure
output S, I, last
"""
# Out of order in time, several in a step or at one time, one twice in a step, and one at a time that is a parameter.
EVENTS = """at 3 { move 20% of I -> S; set last = 3 * last + 1 }
at 2.7 { move share of I -> S; set last = 4 * last + 2 }
at 1 { add dose to I }
at 3 { move 35% of I -> S; set last = 5 * last + 3 }
at 0, 5.2, 5.4 { move 10% of I -> S; set last = 7 * last + 4 }
at late { move 2 * share of I -> S; set last = 3 * last + 5 }
at 4 { add 4 * dose to I }
at 99 { move 45% of I -> S; set last = 6 * last + 7 }
control twice { at 1 { add 7 * dose to I }; at 3 { add 9 * dose to I } }
scenario cut = twice from 1 until 3
"""
pytestmark = pytest.mark.filterwarnings("ignore:warning.W1010")


def program_of(m, scenario="baseline"):
    return runtime.Case(m._source.model(scenario)).program(["S", "I", "last"])


def together_and_apart(monkeypatch, scheme, work):
    text = HEAD.format(scheme=scheme) + EVENTS
    together = work(m := schisto.loads(text))
    assert [len(rows) for rows in program_of(m, "cut").tables] == [10]
    monkeypatch.setattr(tables, "_FEWEST_ROWS", 99)
    apart = work(m := schisto.loads("\n" + text))  # the blank line keeps the two apart in the cache
    assert not program_of(m, "cut").tables
    return together, apart


@pytest.mark.parametrize(("scheme", "stochastic"), [("hazard", False), ("hazard", True), ("ode", False), ("ode", True)])
def test_a_table_does_what_its_events_do(monkeypatch, scheme, stochastic):
    options = {"scenario": "cut", "stochastic": stochastic, "set": {"late": [0.5, 2.7, 3, 4.5]}}
    together, apart = together_and_apart(monkeypatch, scheme, lambda m: m.run(**options))
    assert len(np.unique(together["last"].sel(time=8))) > 1
    for name, values in together.items():
        assert values.values == approx(apart[name].values, rel=0 if stochastic else 1e-12, abs=0)


@pytest.mark.parametrize(("scheme", "wrt"), [("hazard", ["share", "cure", "dose"]), ("ode", ["share", "late"])])
def test_gradients_pass_through_a_table(monkeypatch, scheme, wrt):
    def gradients(m):
        return m.sensitivity("I[age=old]", scenario="cut", wrt=wrt).gradient.sortby("parameter").values

    together, apart = together_and_apart(monkeypatch, scheme, gradients)
    assert np.count_nonzero(together) >= 2 and together == approx(apart, rel=1e-9)


def test_a_failure_in_a_table_is_explained():
    events = "".join(f"at {day} {{ set last = log({3.5 - day} + last * 0.01) }}\n" for day in range(1, 7))
    m = schisto.loads(HEAD.format(scheme="euler") + events)
    assert program_of(m).tables
    with pytest.raises(schisto.ModelError, match=r"`last` is NaN at t = 5: `log` of"):
        m.run()


@pytest.mark.parametrize("scheme", ["hazard; stochastic", "ode"])
def test_code_does_not_grow_with_the_number_of_events(x64, scheme):
    def size(count):
        events = "".join(f"at {n / 100} {{ move {(n + 3) / 1000} of I -> S }}\n" for n in range(count))
        case = runtime.Case(schisto.loads(HEAD.format(scheme=scheme) + events)._source.model())
        simulation = runtime.Simulation.of(case, ["I"], runtime.schedule(case.model))
        lanes = runtime.Batch().lanes(case, slice(0, 1))
        return str(jax.make_jaxpr(simulation)(simulation.arguments, lanes)).count(" = ")

    assert size(300) < 1.1 * size(100)
