"""Properties of random small models."""

import numpy as np
import pytest
import sympy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pytest import approx

import schisto

RATES = ("{k}", "{k} * {x} / people", "{k} * {x} / (50 + {x})", "{k} * exp(-{x} / 100)", "{k} * ({x} / people)^2")
EXAMPLES = settings(
    max_examples=25, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)


@st.composite
def models(draw, schemes=("euler", "hazard", "ode"), closed=False, solved=False):
    """A ring of compartments with chords. In a solved one, the ring's rates but for the first are unknown."""
    names = [f"X{i}" for i in range(draw(st.integers(2, 4)))]
    ends = [(name, names[(i + 1) % len(names)]) for i, name in enumerate(names)]
    ends += draw(st.lists(st.permutations(names if closed else [*names, "outside"]).map(lambda p: p[:2]), max_size=3))
    sizes = "; ".join(f"{name} = {draw(st.integers(20, 200))}" for name in names)
    lines = [
        f"time {{ unit day; step 0.5; until 5; scheme {draw(st.sampled_from(schemes))} }}",
        f"compartments people {{ {sizes} }}",
    ]
    for i, (source, target) in enumerate(ends):
        unknown = solved and 0 < i < len(names)
        value = "?" if unknown else draw(st.integers(1, 20)) / (10_000 if solved and i else 100)
        rate = draw(st.sampled_from(RATES[:1] if solved and i == 0 else RATES)).format(
            k=f"k{i}", x=draw(st.sampled_from(names))
        )
        lines += [
            f"param k{i} = {value}",
            f"flow {source} -> {target} {'flux' if source == 'outside' else 'rate'} {rate}",
        ]
    return schisto.loads("\n".join(lines))


@pytest.mark.parametrize("stochastic", [False, True])
@EXAMPLES
@given(m=models(closed=True))
def test_closed_models_conserve_their_totals(m, stochastic):
    totals = m.run(outputs="people", stochastic=stochastic).people.values
    assert totals == approx(np.full(len(totals), totals[0]), rel=0 if stochastic else 1e-13)


@EXAMPLES
@given(models(schemes=("euler", "hazard")))
def test_compiled_step_is_the_printed_one(m):
    lines = [line.split(" = ") for line in m.equations().splitlines() if " = " in line and not line.startswith("#")]
    escape = {"escape": lambda h: (1 - sympy.exp(-h)) / h}
    printed = {left.strip(): sympy.parse_expr(right.replace("^", "**"), escape) for left, right in lines}
    variables = [left[:-1] for left in printed if left.endswith("'")]
    parameters = [line.split()[1] for line in m.text.splitlines() if line.startswith("param")]
    found = m.run(outputs=variables + parameters, at=[0, 0.5])
    known = {"dt": 0.5} | {name: float(found[name][0]) for name in found}
    for name in variables:
        value = printed[f"{name}'"]
        for _ in printed:
            value = value.subs({left: right for left, right in printed.items() if not left.endswith("'")})
        assert float(value.subs(known)) == approx(float(found[name][1]), rel=1e-13)


@EXAMPLES
@given(models())
def test_gradients_equal_finite_differences(m):
    found = m.sensitivity("X1", rtol=1e-11, atol=1e-11)
    names, values, step = found.parameter.values, found.value.values, 1e-5
    shifts = np.kron(np.eye(len(names)), [step, -step])
    ends = m.run(
        set=dict(zip(names, values[:, None] + shifts, strict=True)), at=5, rtol=1e-11, atol=1e-11
    ).X1.values.ravel()
    assert found.gradient.values == approx((ends[::2] - ends[1::2]) / (2 * step), rel=1e-5, abs=1e-5)


@pytest.mark.filterwarnings("ignore::schisto.ModelWarning")
@EXAMPLES
@given(models(schemes=("euler", "ode"), closed=True, solved=True))
def test_solved_models_stay_at_rest(m):
    try:
        found = m.run(until=2).to_dataarray()
    except schisto.ModelError as failure:
        # A chord may carry more than the ring can return, and then only a negative rate would do.
        assert failure.diagnostics[0].code == "E1104"
    else:
        np.testing.assert_allclose(found, found[:, :1].values * np.ones(found.shape), rtol=1e-9)
