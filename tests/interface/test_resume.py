"""A run that goes on from a saved state is the unbroken run; one that cannot go on says why."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import schisto

LONG = pytest.mark.long
pytestmark = pytest.mark.filterwarnings("ignore:.*W10(10|11|30)")

EVERYTHING = """
time { unit day; step 0.5; from 1; until 21; report every 2; scheme hazard }
dim site = lake, canal
param b = 0.6 in 0.4..0.8
param wait = 2
param lag = 3
param luck[site] = gamma(8, 1 / 8)
compartments people[site] { S = 300; E = 0; I = 20; R = 0 }
state alarms = 0; state memory = 1
let weather = lognormal(1, 0.2)
flow infection: S -> E rate b * luck * weather * delay(I, lag, 2) / people
flow E -> I after wait
flow I -> R after erlang(6, 2)
flow deaths: R -> outside rate 0.05
next memory = 0.9 * memory + sum(I) / 100
every 3 from 1.25 { add poisson(3) to S[site = lake] }
at 5 { add 1 to S[site = lake] }; at 9 { add 2 to S[site = lake] }; at 9.75 { add 3 to S[site = lake] }
at 10 { add 4 to S[site = lake] }; at 15 { add 5 to S[site = lake] }
when sum(I) > 20 { set alarms = alarms + 1 }
control mda { every 2 { move 30% of I -> S; cost 1..2 each sum(I) }; cost 50 once }
control nets { scale b by 0.7 + 0.001 * sum(recent); cost 3 per day }
control wells { scale b by 0.9 + 0.001 * sum(delay(I, 1)); cost 9 once; when sum(I) > 9 { cost 5 } }
scenario both = mda from 3 until 16 + nets from 9 until 13 + wells from 2 while alarms > 0
scenario later = nets from 13 + mda from 13
output S, E, I, alarms, memory, weather
output new = incidence(infection)
output dead = cumulative(deaths)
output recent = window(I, 2)
output sick = integral(I)
"""
DECAY = """
time { unit year; step 1; until 10; scheme euler }
dim site = lake, canal
param g = 0.1 in 0.05..0.3
compartments people[site] { I = 1000 }
flow loss: I -> outside rate g
output I
output lost = cumulative(loss)
control faster(times = 2 in 1..4) { scale g by times; cost 10 * times per year; cost 7 once }
scenario late = faster from 4
"""


@pytest.fixture(autouse=True)
def in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(part, whole, rtol=0.0):
    for name, values in part.items():
        expected = whole[name].sel(time=part.time)
        assert values.dims == expected.dims
        np.testing.assert_allclose(values, expected, rtol, rtol, equal_nan=False, err_msg=name)


@pytest.mark.parametrize(
    ("options", "rtol"),
    [
        ({"stochastic": True, "runs": 3, "seed": 5, "set": {"b": [0.5, 0.7]}}, 0),
        pytest.param({"scheme": "euler"}, 0, marks=LONG),
        pytest.param({"outputs": ["R"]}, 0, marks=LONG),
        pytest.param({"set": {"wait": [1, 3, 2], "lag": [1, 5, 9]}}, 0, marks=LONG),
        pytest.param({"scheme": "ode"}, 1e-6, marks=LONG),
        pytest.param({"scheme": "ode", "stochastic": True, "runs": 2}, 1e-6, marks=LONG),
    ],
)
def test_a_resumed_run_is_the_unbroken_one(options, rtol):
    m, again = schisto.loads(EVERYTHING), {"scenario": "both", "outputs": options.get("outputs")}
    whole = m.run(scenario="both", **options)
    for end in (9, 10, 10.25)[: 2 + bool(rtol)]:  # at a report, between two, and between steps
        assert_same(m.run(scenario="both", until=end, save_state="a.npz", **options), whole, rtol)
        rest = m.run(resume="a.npz", **again)
        assert rest.time.values.tolist() == [time for time in range(1, 22, 2) if time >= end]
        assert_same(rest, whole, rtol)
    assert_same(m.run(resume="a.npz", scenario="both", **options), whole, rtol)


@LONG
def test_a_scenario_that_starts_later_goes_on_from_the_baseline_through_two_files():
    m = schisto.loads(EVERYTHING)
    m.run(until=6, outputs="S", stochastic=True, runs=2, save_state="a.npz")
    m.run(until=13, resume="a.npz", save_state="b.npz")
    assert_same(m.run(resume="b.npz", scenario="later"), m.run(scenario="later", stochastic=True, runs=2))
    with pytest.raises(schisto.ModelError, match="it lacks the `delay` in `control wells`"):
        m.run(resume="b.npz", scenario="wells from 13")


@LONG
def test_a_village_of_individuals_goes_on_under_its_surveys():
    m, options = schisto.load("individuals"), {"scenario": "adaptive", "runs": 2}
    whole = m.run(**options)
    m.run(until=whole.time.values[-4], save_state="a.npz", **options)
    assert_same(m.run(resume="a.npz", scenario="adaptive"), whole)


def test_exact_jumps_go_on_and_a_new_seed_keeps_only_what_was_drawn_once():
    m = schisto.loads("""
        time { unit day; until 6; scheme ode; stochastic }
        param g = uniform(0.1, 0.3)
        compartments people { I = 200 }
        flow I -> outside rate g
        output I, g
    """)
    m.run(until=2.5, save_state="a.npz")
    whole = m.run()
    assert_same(m.run(resume="a.npz"), whole)
    start, fan = m.run(resume="a.npz", at=2.5).I.item(), m.run(resume="a.npz", runs=4000, seed=1, at=6)
    assert (fan.g == whole.g[0].item()).all()
    p = np.exp(-3.5 * whole.g[0].item())
    assert fan.I.mean() == approx(start * p, abs=4 * np.sqrt(start * p * (1 - p) / 4000))
    assert fan.I.var() == approx(start * p * (1 - p), rel=0.1)


def test_many_like_variables_are_saved_each_by_its_name():
    chain = "; ".join(f"X{n} = {n}" for n in range(30)), "\n".join(f"flow X{n} -> X{n + 1} rate 0.3" for n in range(29))
    m = schisto.loads(
        "time {{ unit day; step 1; until 4; scheme euler }}\ncompartments all {{ {} }}\n{}".format(*chain)
    )
    first = m.run(until=2, save_state="a.npz")
    assert np.load("a.npz")["state/X7"].item() == first.X7[-1]
    assert_same(m.run(resume="a.npz"), m.run())


def test_each_sample_keeps_its_values_unless_the_call_gives_others(cli):
    Path("m.schisto").write_text(DECAY)
    Path("draws.csv").write_text("g,place\n0.1,here\n0.2,there\n")
    assert cli("run m.schisto --params draws.csv --set I=500 --until 4 --save-state a.npz").status == 0
    m, g = schisto.load("m.schisto"), np.array([0.1, 0.2])
    saved = 500 * (1 - g) ** 4

    def last(**options):
        return m.run(resume="a.npz", **options).I.sel(time=10, site="lake")

    assert last().values == approx(saved * (1 - g) ** 6)
    assert last().place.values.tolist() == ["here", "there"]
    assert last(set={"g": 0.5}).values == approx(saved * 0.5**6)
    assert last(set={"g": [0.3, 0.4]}).values == approx(saved * np.array([0.7, 0.6]) ** 6)
    crossed = last(scenario="late", sweep={"faster.times": (1, 3, 3)})
    assert crossed.values == approx((saved[:, None] * (1 - np.outer(g, [1, 2, 3])) ** 6).ravel())
    assert cli("run m.schisto --resume a.npz --save-state a.npz").err.startswith("error[E0822]")
    for options, said in [({"set": {"g": [0.1] * 3}}, "2 samples of `g`"), ({"set": {"I": 7}}, "`I` is an initial")]:
        with pytest.raises(schisto.ModelError, match=said):
            last(**options)


def test_unknowns_stay_as_they_were_solved():
    m = schisto.loads("""
        time { unit day; step 1; until 3; scheme euler }
        param g = 0.2; param births = ?
        compartments people { I = 100 }
        flow outside -> I flux births
        flow I -> outside rate g
    """)
    m.run(until=2, set={"g": 0.3}, save_state="a.npz")
    assert m.run(resume="a.npz", set={"g": 0.5}).I.values == approx([100, 100 + 30 - 50])


def test_a_run_that_failed_stays_failed():
    m = schisto.loads(
        "time { unit day; step 1; until 6; scheme euler }\nparam a = 9\nstate x = 0\nnext x = 1 / (a - t)"
    )
    with pytest.warns(schisto.ModelWarning, match="1 of 3 runs failed"):
        m.run(until=3, set={"a": [1, 4, 9]}, save_state="a.npz")
    with pytest.warns(schisto.ModelWarning, match="2 of 3 runs failed.*before its state was saved"):
        assert np.isnan(m.run(resume="a.npz").x[:, -1]).values.tolist() == [True, True, False]
    m.run(until=3, set={"a": 4}, save_state="a.npz")
    with pytest.raises(schisto.ModelError, match="`x` is infinite at t = 5"):
        m.run(resume="a.npz")


def test_studies_count_from_the_saved_state():
    m = schisto.loads(DECAY)
    m.run(until=4, save_state="a.npz")
    saved, years = 1000 * 0.9**4, np.arange(6)
    found = m.compare("lost[site=lake]", resume="a.npz", discount="5%")
    lost = [np.sum(saved * g * ((1 - g) / 1.05) ** years) for g in (0.1, 0.2)]
    assert (found.value.values, found.cost.values) == (approx(lost), approx([0, 7 + np.sum(20 / 1.05**years)]))
    with pytest.raises(schisto.ModelError, match="before the saved state"):
        m.compare("lost[site=lake]", resume="a.npz", discount_from=2)
    for study in (m.sensitivity, m.optimize):
        with pytest.raises(schisto.ModelError, match="`I` is an initial value"):
            study("lost", resume="a.npz", wrt="I=1..9")


@LONG
@pytest.mark.parametrize("scheme", ["euler", "ode"])
def test_gradients_and_optima_hold_the_saved_state(scheme):
    m = schisto.loads(DECAY + "param a = 1; param b = 1; param c = 1\nflow I -> outside rate 0 * a * b * c")
    saved = m.run(until=4, scheme=scheme, save_state="a.npz").I[-1, 0].item()
    left, slope = (
        (lambda g: (1 - g) ** 6, -6 * 0.9**5) if scheme == "euler" else (lambda g: np.exp(-6 * g), -6 / np.e**0.6)
    )
    for wrt in ("g", None):  # forward and reverse mode
        found = m.sensitivity("I[site=lake]", resume="a.npz", wrt=wrt)
        assert found.gradient.sel(parameter="g") == approx(saved * slope, 1e-6)
    best = m.optimize("I[site=lake]", scenario="late", resume="a.npz", budget=7 + 6 * 30)
    assert best.value.values == approx([3, saved * left(0.3), 187], 1e-5)


def test_what_a_new_control_would_have_done_earlier_is_a_warning():
    m = schisto.loads(DECAY)
    m.run(until=4, save_state="a.npz")
    with pytest.warns(schisto.ModelWarning, match="W1020.*`faster` would have done this at 0"):
        assert m.run(resume="a.npz", scenario="faster").cost[-1] == approx(6 * 20)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("I = 1000 }", "I = 1000; V = 0 }", "it lacks `V`"),
        ("state spare = 0", "", "it has `spare`"),
        ("lake, canal", "canal, lake", "`I` is over `site`"),
        ("people[site]", "people", "the dimensions of `I`"),
        ("after 2", "after 3", "the dwell time of `W`"),
        ("delay(I, 2)", "delay(I, 20)", "`past` looks further back"),
        ("output I\n", "output more = integral(I)\n", "the `integral` in `more`"),
        ("step 1;", "step 0.5;", "`W` is kept step by step"),
        ("step 1;", "step 3;", "between two steps"),
        ("unit year", "unit day", "its time is in years"),
    ],
)
def test_a_state_that_does_not_fit_names_the_variable(old, new, said):
    text = DECAY + "state spare = 0\ncompartments worms { W = 5 }\nflow W -> outside after 2\noutput past = delay(I, 2)"
    schisto.loads(text).run(until=4, save_state="a.npz")
    with pytest.raises(schisto.ModelError, match=f"E1018.*{said}"):
        schisto.loads(text.replace(old, new)).run(resume="a.npz")


def test_damaged_and_foreign_files_are_refused():
    m = schisto.loads(DECAY)
    m.run(until=4, save_state="a.npz")
    good, arrays = Path("a.npz").read_bytes(), dict(np.load("a.npz"))
    header, huge = json.loads(arrays["header"].item()), io.BytesIO()
    np.lib.format.write_array_header_1_0(huge, {"descr": "<f8", "fortran_order": False, "shape": (10**15,)})
    at = good.index(arrays["state/I"].tobytes())

    def claiming_too_much():
        np.savez("b.npz", **arrays)
        with zipfile.ZipFile("b.npz", "a") as archive:
            archive.writestr("set/g.npy", huge.getvalue())

    for make, said in [
        (lambda: None, "no such file"),
        (lambda: Path("b.npz").write_text("time,I\n"), "damaged"),
        (lambda: Path("b.npz").write_bytes(good[: len(good) // 2]), "damaged"),
        (lambda: Path("b.npz").write_bytes(good[:at] + b"\1" + good[at + 1 :]), "damaged"),
        (lambda: np.savez("b.npz", x=np.zeros(3)), "not a saved state"),
        (lambda: np.savez("b.npz", **arrays | {"format_version": 2}), "its format is 2"),
        (lambda: np.savez("b.npz", **arrays | {"state/I": np.array([{}])}), "`state/I.npy` is wrong"),
        (lambda: np.savez("b.npz", **arrays | {"state/I": np.zeros(2)}), "`I` is wrong"),
        (lambda: np.savez("b.npz", **arrays | {"header": json.dumps(header | {"runs": "1"})}), "`runs` is wrong"),
        (claiming_too_much, "`set/g.npy` is wrong"),
    ]:
        make()
        with pytest.raises(schisto.ModelError, match=f"E0812.*{said}"):
            m.run(resume="b.npz")
