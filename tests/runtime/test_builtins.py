"""Reductions, quantiles and the records of functions and distributions, in whole models and against SciPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import schisto

TIME = "time { unit day; step 1; until 2; scheme euler }\n"
GRID = TIME + "dim a = 1..2\ndim b = 1..3\nstate u[a, b] = [[-4, -2, -9], [5, 1, 3]]\n"
U = np.array([[-4, -2, -9], [5, 1, 3]])


def start(text, **options):
    return schisto.loads(text).run(at=0, **options).squeeze()


def codes(text):
    with pytest.raises(schisto.ModelError) as failure:
        schisto.loads(text).run()
    return [diagnostic.code for diagnostic in failure.value.diagnostics]


def test_reductions_over_all_or_named_dimensions_and_where():
    rights = {
        "mean(u)": U.mean(),
        "largest(u)": 5,
        "smallest(u, b, a)": -9,
        "mean(u, b)": U.mean(1),
        "largest(u, b)": [-2, 5],
        "smallest(u, a)": U.min(0),
        "mean(7, b)": 7,
        "mean(u where u > 2, b)": [0, 4],
        "largest(u where u < 0, b)": [-2, 0],
        "smallest(log(u) where u > 2)": np.log(3),
        "mean(u where 3 * (b > 1), b)": U[:, 1:].mean(1),
        "largest(u[b = b + 1] where b < 3, b)": [-2, 3],
    }
    found = start(GRID + "\n".join(f"output y{n} = {formula}" for n, formula in enumerate(rights)))
    for n, (formula, right) in enumerate(rights.items()):
        np.testing.assert_allclose(found[f"y{n}"], right, rtol=1e-15, err_msg=formula)


def test_a_reduction_of_many_cells_drives_a_stiff_run():
    text = """time { unit day; until 1; scheme ode }; dim person = 1..300; state u[person] = person
        change u = -largest(u) / 300 * u / mean(person) - 1e5 * (smallest(u) - smallest(u where person < 9))
        output top = largest(u)"""
    assert schisto.loads(text).run(at=1).top.item() == pytest.approx(300 / (1 + 1 / 150.5), rel=1e-6)


def test_units_pass_through_reductions_and_quantiles():
    head = GRID + "param wait[b] = [1, 2, 3] * 1 week\n"
    assert start(head + "output y = quantile(exponential(largest(wait)), 0.5) / 1 day").y == pytest.approx(
        21 * np.log(2)
    )
    for wrong in ("tanh(mean(wait))", "exp(quantile(weibull(2, wait), 0.5))", "quantile(normal(0, 1), wait)"):
        assert codes(f"{head}output y = {wrong}") == ["E0301"], wrong


def test_only_a_mean_of_flows_can_be_accumulated():
    head = TIME + "dim a = 1..2\ncompartments people[a] { S = 10 * a }\nflow out: S -> outside rate 0.1\n"
    assert schisto.loads(head + "output y = cumulative(mean(out))").run(at=1).y.item() == pytest.approx(1.5)
    assert codes(head + "output y = cumulative(largest(out))") == ["E0605"]


def test_a_declared_name_hides_a_built_in_one():
    text = TIME + "fn tanh(x) = 2 * x\nfn student(x) = x + 1\nparam mean = 3\nstate largest = 1\n"
    assert start(text + "output y = tanh(mean) + student(largest)").y == 8


def test_gradients_match_differences_of_scipy():
    rights = {
        "tan(k) + sinh(k) * cosh(s) + tanh(s)": lambda k, s: np.tan(k) + np.sinh(k) * np.cosh(s) + np.tanh(s),
        "logit(s / 3) + expit(k) + expit(-900 * k)": lambda k, s: special.logit(s / 3) + special.expit(k),
        "largest(k * u) + mean(s * u where u > 0)": lambda k, s: 5 * k + 3 * s,
        "weibull(k, s) + pdf(weibull(k, s), 0)": lambda k, s: stats.weibull_min.mean(k, scale=s),
        "cdf(student(k, 1, s), 4)": lambda k, s: stats.t.cdf(4, k, 1, s),
        "quantile(normal(k, s), s / 3)": lambda k, s: stats.norm.ppf(s / 3, k, s),
        "quantile(gamma(k, s), s / 3)": lambda k, s: stats.gamma.ppf(s / 3, k, scale=s),
    }
    outputs = "\n".join(f"output y{n} = {formula}" for n, formula in enumerate(rights))
    text = f"{GRID}param k = 1.3\nparam s = 2\n{outputs}\noutput all = " + " + ".join(
        f"y{n}" for n in range(len(rights))
    )
    found = schisto.loads(text).sensitivity("all", wrt=["k", "s"], at=0)["gradient"].values.ravel()

    def total(*point):
        return sum(right(*point) for right in rights.values())

    at, steps = np.array([1.3, 2]), 1e-6 * np.eye(2)
    assert found == pytest.approx([(total(*(at + h)) - total(*(at - h))) / 2e-6 for h in steps], rel=1e-7)


def test_draws_in_a_stochastic_run():
    laws = {
        "exponential(2)": stats.expon(scale=2),
        "weibull(1.5, 2)": stats.weibull_min(1.5, scale=2),
        "student(5, 1, 2)": stats.t(5, 1, 2),
        "quantile(exponential(3), uniform(0, 1))": stats.expon(scale=3),
    }
    outputs = "\n".join(f"output y{n} = {law}" for n, law in enumerate(laws))
    text = f"{TIME}state x = 0\n{outputs}\noutput survey = hypergeometric(10, 3, 12)"
    found = start(text, stochastic=True, runs=2000, seed=1)
    for n, law in enumerate(laws.values()):
        assert stats.kstest(found[f"y{n}"], law.cdf).pvalue > 1e-4
    counts = np.bincount(found.survey.values.astype(int))
    assert counts[0] == 0
    assert stats.chisquare(counts[1:], 2000 * stats.hypergeom.pmf([1, 2, 3], 12, 3, 10)).pvalue > 1e-4


def test_a_fit_with_these_priors_and_observations_finds_scipys_mode():
    text = f"""{TIME}param m = 1 ~ student(4, 0, 2)
        param s = 1 ~ exponential(3)
        param cases = 300 in 50..900 ~ weibull(2, 400)
        data examined
        observe y ~ student(3, m, s)
        observe wait ~ weibull(2, s)
        observe positive ~ hypergeometric(examined, cases, 1000)"""
    data = {"y": [0.5, 2, 1.1, 9], "wait": [1, 2, 0.7, 3], "examined": [50, 80, 20, 60], "positive": [9, 21, 4, 15]}

    def log_ways(n, x):
        return special.gammaln(n + 1) - special.gammaln(x + 1) - special.gammaln(n - x + 1)

    def loss(point):
        (m, s, cases), n, x = point, np.array(data["examined"]), np.array(data["positive"])
        prior = stats.t.logpdf(m, 4, 0, 2) + stats.expon.logpdf(s, scale=3) + stats.weibull_min.logpdf(cases, 2, 0, 400)
        rows = stats.t.logpdf(data["y"], 3, m, s) + stats.weibull_min.logpdf(data["wait"], 2, scale=s)
        return -prior - (rows + log_ways(cases, x) + log_ways(1000 - cases, n - x)).sum()

    right = optimize.minimize(loss, [1, 2, 230], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}).x
    assert schisto.loads(text).fit(data)["estimate"].values.ravel() == pytest.approx(right, rel=1e-4)


def test_a_survey_cannot_find_more_than_it_examined():
    model = schisto.loads(TIME + "param k = 5 in 1..9\ndata n\nobserve x ~ hypergeometric(n, k, 10)")
    with pytest.raises(schisto.ModelError, match="is more than its `n`"):
        model.fit({"n": [2], "x": [3]})


@pytest.mark.parametrize(
    ("inflow", "right"),
    [
        ("tanh(k) + expit(k)", np.tanh(2) + special.expit(2)),
        ("largest(k * a) + mean(a where a > 1)", 6 + 2.5),
        ("k * cdf(weibull(2, 1), x + 1)", optimize.brentq(lambda x: 2 * -np.expm1(-((x + 1) ** 2)) - x, 0, 3)),
        ("quantile(student(3, k, 1), 0.9)", stats.t.ppf(0.9, 3, 2)),
    ],
)
def test_a_start_at_rest(inflow, right):
    text = f"time {{ unit day; until 1; scheme ode }}; dim a = 1..3; param k = 2; state x = ?; change x = {inflow} - x"
    assert start(text).x == pytest.approx(right, rel=1e-9)


def test_the_integrator_finds_a_narrow_pulse():
    text = "time { unit day; until 1000; scheme ode }; state x = 0; change x = 1 / cosh(20 * (t - 613))"
    assert schisto.loads(text).run(at=1000).x.item() == pytest.approx(np.pi / 20, rel=1e-5)


def test_a_failure_names_its_function():
    with pytest.raises(schisto.ModelError, match="`logit` of 2"):
        start(TIME + "state x = 2\noutput y = logit(x)")
