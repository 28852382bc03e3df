"""Events that fire `if` a condition holds, and controls that are active `while` one does."""

import warnings

import jax
import numpy as np
import pytest

import schisto

LONG = pytest.mark.long

# `x` is the time, so that every expected value can be counted by hand.
CLOCKWORK = """
time { unit day; step 0.25; until 10; report every 1; scheme SCHEME }
param low = 2.6; param high = 6.6; param speed = 0
compartments people { S = 64; R = 0 }
compartments idle { A = 5; B = 0 }
flow A -> B rate 0.1
state x = 0; change x = 1
state y = 0; change y = speed
state gate = 0; state seen = 0; state blind = 0
every 1 if gate { set blind = blind + 1 }
every 1 { set gate = x > low }
every 1 as look if gate and x < high { set seen = seen + 1 }
at 1, 5, 8 if x > high { move 100% of S -> R }
at start if x > 0 { add 1000 to S }
control c { set speed = 1; every 2 { cost 100 }; cost 10_000 once; cost 1 per day }
scenario inner = c while x > low
scenario plan = inner while x < high until 9
scenario twice = c while x in 0.6..2.6 or x > high
scenario never = c while x > 99
output R, y, seen, blind
"""

SIS = """
time { unit day; until 30; report every 3; scheme SCHEME; step 0.5 }
param beta = 0.5; param gamma = 0.2; param limit = 20; param cut = 0.5
compartments people { S = 100 - I; I = 10 * (1 - gamma / beta) }
flow infection: S -> I rate beta * I / people
flow I -> S rate gamma
infected I
control masks { scale beta by 1 - cut / 4; cost 7 once; cost 2 each infection }
control treat { every 2 if I > 2 * limit { move cut of I -> S; cost 3 each I; add 1 to S } }
control clinic { at 3 { move cut of I -> S } }
scenario plan = masks while I > limit + treat from 1 while t < 25
"""


def loads(text, scheme="ode"):
    return schisto.loads(text.replace("SCHEME", scheme))


@pytest.mark.parametrize(
    ("scheme", "stochastic"),
    [("euler", False), ("ode", False), pytest.param("hazard", True, marks=LONG), pytest.param("ode", True, marks=LONG)],
)
def test_conditions_under_each_scheme(scheme, stochastic):
    run = loads(CLOCKWORK, scheme).run(scenario="plan", stochastic=stochastic, set={"high": [6.6, 99, 0]}).squeeze()
    last = run.isel(time=-1)
    np.testing.assert_array_equal(last.seen, [4, 7, 0])
    np.testing.assert_array_equal(last.blind, [6, 6, 6])  # it reads the gate of the day before
    np.testing.assert_array_equal(last.R, [64, 0, 64])
    active = np.array([4, 6.4 if scheme == "ode" else 6.25, 0])
    np.testing.assert_allclose(last.y, active, atol=1e-9)
    np.testing.assert_allclose(last.cost, active + np.array([10_200, 10_300, 0]), atol=1e-9)
    np.testing.assert_allclose(run.cost.sel(time=2)[:2], 0)


@pytest.mark.parametrize("scheme", ["euler", pytest.param("ode", marks=LONG)])
def test_a_once_is_paid_once_however_often_the_control_starts(scheme):
    cost = loads(CLOCKWORK, scheme).run(scenario="twice", at=10).cost.item()
    assert cost == pytest.approx(10_000 + 2 * 100 + (5.4 if scheme == "ode" else 5.25))


@pytest.mark.parametrize(
    "text",
    [
        "state on = 1; control c { at start { set on = 0 }; cost 5 once }",
        "state on = 0; control c { cost 5 once }; at 1 { set on = 1 }; next on = 0",
    ],
)
def test_a_once_is_paid_for_the_briefest_activity(text):
    model = schisto.loads(f"time {{ unit day; step 1; until 4; scheme euler }}; {text}")
    assert model.run(scenario="c while on", at=4).cost.item() == 5


def test_a_draw_in_an_if_is_made_at_each_firing():
    text = """time { unit day; until 50; scheme ode; stochastic }
    state n = 0; every 1 if binomial(1, 0.3) { set n = n + 1 }"""
    counts = schisto.loads(text).run(runs=400, at=50, seed=1).n.values
    assert counts.mean() == pytest.approx(15, abs=4 * np.sqrt(10.5 / 400))
    assert counts.var() == pytest.approx(10.5, rel=0.3)


@LONG
def test_exact_jumps_follow_a_while_on_the_state():
    text = """time { unit day; until 50; report at 50; scheme ode; stochastic }; param mu = 1; compartments q { N = 0 }
    flow outside -> N flux 1; flow N -> outside rate mu; control stop { scale mu by 0 }"""
    sizes = schisto.loads(text).run(scenario="stop while N < 2", runs=4000, seed=1).N
    assert sizes.min() == 1
    assert sizes.mean() == pytest.approx(1 / (1 - np.exp(-1)), abs=0.05)  # a Poisson count, given that it is not 0


def test_a_table_of_events_keeps_each_condition():
    events = "\n".join(f"at {n} if x < {limit} {{ set x = x + {n} }}" for n, limit in enumerate([1, 1, 1, 2, 9, 3]))
    run = schisto.loads(f"time {{ unit day; step 1; until 6; scheme euler }}; state x = 0\n{events}").run()
    np.testing.assert_array_equal(run.x, [0, 0, 1, 1, 4, 8, 8])


def test_a_gradient_follows_the_time_at_which_a_condition_turns():
    text = """time { unit day; until 5; scheme ode }; param a = 2; param level = 3; param v = 0
    state x = 0; change x = a; state y = 0; change y = v; control c { set v = 1 }"""
    table = schisto.loads(text).sensitivity(of="y", wrt=["a", "level"], scenario="c while x > level").to_pandas()
    # y = 5 - level / a
    assert table.gradient.to_dict() == pytest.approx({"a": 0.75, "level": -0.5})


@pytest.mark.parametrize("scheme", ["hazard", pytest.param("ode", marks=LONG)])
def test_the_jax_export_gives_the_same_run(scheme):
    model, module = loads(SIS, scheme), {}
    source = model.to_jax(scenario="plan").replace('jax.config.update("jax_enable_x64", True)', "")
    with jax.enable_x64():
        exec(compile(source, "exported", "exec"), module)  # noqa: S102
        theirs = jax.jit(module["simulate"])(None)
    for name, ours in model.run(scenario="plan").items():
        np.testing.assert_allclose(theirs[name], ours, 1e-5)


def test_the_sbml_export_gives_the_same_run():
    roadrunner, model = pytest.importorskip("roadrunner"), loads(SIS)
    ours, runner = model.run(scenario="plan"), roadrunner.RoadRunner(model.to_sbml(scenario="plan"))
    runner.integrator.relative_tolerance = 1e-10
    theirs = runner.simulate(times=(ours.time.values - 1e-9).clip(0).tolist(), selections=["I", "cost"])
    assert ours.S[-1] + ours.I[-1] > 101  # the event has fired
    for name in ("I", "cost"):
        np.testing.assert_allclose(theirs[name], ours[name], 1e-5)


def test_at_rest_a_condition_is_read_in_that_state_and_that_is_said():
    model = loads(SIS)
    with pytest.warns(schisto.ModelWarning, match="W1190"):
        assert model.r0(scenario="masks while I > limit").value == pytest.approx(2.5)
    with pytest.warns(schisto.ModelWarning, match="W1190"):
        found = model.equilibria(scenario="masks while I > limit")
    assert sorted(one.values["I"] for one in found) == pytest.approx([0, 100 * (1 - 0.2 / 0.4375)])
    with warnings.catch_warnings():
        warnings.simplefilter("error", schisto.ModelWarning)
        assert model.r0(scenario="masks while cut > 0.1").value == pytest.approx(0.4375 / 0.2)


@pytest.mark.parametrize("scenario", ["masks while cost < 5", "clinic while I > 5"])
def test_a_condition_that_only_a_run_can_decide_is_refused_at_rest(scenario):
    with pytest.raises(schisto.ModelError, match="E1191"):
        loads(SIS).r0(scenario=scenario)


@LONG
def test_a_control_that_undoes_its_condition_is_named():
    with pytest.raises(schisto.ModelError, match="switches without end"):
        loads(SIS).run(scenario="masks while I > limit", set={"cut": 4})


def test_conditions_are_shown():
    model = loads(SIS)
    listing = str(model.equations(scenario="plan"))
    assert "# Every 2 from t = 1 if t < 25 and 2 * limit < I, under treat" in listing
    assert "if" not in listing.partition("under treat")[2].partition("#")[0]
    assert schisto.format("scenario s=a  while(x+1)>-2+b") == "scenario s = a while (x + 1) > -2 + b\n"
    assert "limit * 3" in str(schisto.diff(model, loads(SIS.replace("2 * limit", "limit * 3")), steady=False))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("scenario s = masks while beta > 0.1", "cannot read what its control changes"),
        ("scenario s = masks while infection > 1", "cannot read what its control changes"),
        ("scenario s = masks while S + I > 1", "put a sum in brackets"),
        ("scenario s = masks if I > 1", "is active `while`"),
        ("every 1 while I > 1 { add 1 to S }", "fires `if`"),
        ("when I > 1 if S > 1 { add 1 to S }", "with `and`"),
        ("at rest if I > 1 { set beta = 1 }", "takes no `if`"),
        ("scenario v { replace param beta = 1 }; scenario s = v while I > 1", "remove `while`"),
        ("dim d = 1..2; scenario s = masks while d > 1", "E0306"),
    ],
)
def test_mistakes(text, expected):
    with pytest.raises(schisto.ModelError, match=expected):
        loads(SIS + text)


def test_while_is_still_a_name():
    model = schisto.loads(SIS.replace("SCHEME", "ode").replace("limit", "while"))
    assert "while < I" in str(model.equations(scenario="plan"))
