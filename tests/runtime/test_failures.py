"""A run that goes wrong says which name, when, and why, and spoils no other."""

import numpy as np
import pytest

import schisto
from schisto import ModelError, ModelWarning


def model(body, scheme="euler", time="step 1; until 10"):
    return schisto.loads(f"time {{ unit day; scheme {scheme}; {time} }}\n{body}")


@pytest.mark.parametrize(
    ("body", "scheme", "said"),
    [
        (
            "compartments p { A = 1 }; let r = sqrt(3 - t); flow in1: outside -> A flux r",
            "euler",
            r"`A` is NaN at t = 5: `sqrt` of -1, in `r`.*`in1`",
        ),
        (
            "dim k = a, b; param n[k] = [1, 0]; state x[k] = 1; change x = 1 / n",
            "hazard",
            r"`x\[k=b\]` is infinite at t = 1: a division by 0",
        ),
        ("state x = 1; output y = log(4 - t)", "euler", r"`y` is infinite at t = 4: `log` of 0"),
        ("dim k = 0..2; param v[k] = k; state x = 0; next x = v[k = t]", "euler", "at t = 4: an index is out of range"),
        ("state x = 1; change x = x^2", "ode", r"(past|at) t = 1\b"),
        ("state x = 1; change x = sqrt(3 - t)", "ode", r"t = 3\b"),
        ("state x = 1; change x = if x > 0 then -1 else 1", "ode", r"stalled at t = 1\b"),
    ],
)
def test_failure_is_explained(body, scheme, said):
    with pytest.raises(ModelError, match=said):
        model(body, scheme).run()


def test_shares_that_cannot_be_drawn_fail_only_their_runs():
    m = model("param r = 0.3; compartments p { A = 50; B = 0 }; flow first: A -> B rate r; flow A -> outside rate 0.5")
    with pytest.warns(ModelWarning, match=r"3 of 6 runs failed.*cannot be drawn.*`first`.*sample 1, run 0"):
        found = m.run(set={"r": [0.3, 0.7]}, stochastic=True, runs=3)
    assert np.isnan(found.A[1]).all()
    np.testing.assert_array_equal(found.A[0], m.run(set={"r": [0.3, 0.1]}, stochastic=True, runs=3).A[0])


def test_negative_size_between_reports_is_noticed_and_not_clamped():
    m = model("compartments p { A = 1 }; flow drain: A -> outside flux if t < 3 then 1 else -1")
    with pytest.warns(ModelWarning, match=r"`A` is negative \(-1\) at t = 2.*`drain` goes on taking from `A`"):
        assert float(m.run(at=10).A[0]) == 5


def test_negative_rate_fails_an_exact_run():
    with pytest.raises(ModelError, match="negative"):
        model("compartments p { A = 5 }; flow outside -> A flux 2.5 - A", "ode").run(stochastic=True)


@pytest.mark.long
def test_explosion_ends_with_a_message():
    with pytest.raises(ModelError, match="too many jumps"):
        model("compartments p { A = 5 }; flow outside -> A flux A^2", "ode").run(stochastic=True)


def test_stochastic_growth_without_bound_fails():
    with pytest.raises(ModelError, match="`A` is NaN"):
        model("compartments p { A = 5 }; flow outside -> A flux A^2", time="step 1; until 99; stochastic").run()


@pytest.mark.parametrize(
    ("use", "scheme"),
    [
        ("change x = if v > 1 then 1 else 0", "euler"),
        ("when t > v + 5 { set x = 1 }", "euler"),
        ("change x = max(0, v)", "ode"),
    ],
)
def test_missing_row_is_not_hidden_by_a_comparison(use, scheme, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.csv").write_text("year,v\n0,2\n1,3\n")
    body = 'let v = table("t.csv", "v", year = floor(t)); state x = 0; '
    with pytest.raises(ModelError, match="has no row"):
        model(body + use, scheme).run()
    assert float(model(body + "change x = t < 2 and v > 2", scheme).run().x[-1]) == pytest.approx(1)


def test_impossible_period_fails_only_its_sample():
    with pytest.warns(ModelWarning, match="1 of 2 runs failed.*repeats every -1"):
        found = model("param g = 1; state x = 0; every g { add 1 to x }").run(set={"g": [2, -1]}, at=10)
    np.testing.assert_array_equal(found.x.values.ravel(), [5, np.nan])
