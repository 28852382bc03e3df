"""R0 of models with many cells, and its gradient, against next-generation matrices that are written out here."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import sparse

import schisto
from schisto.compiler import steady
from schisto.runtime.steady.equilibria import large
from schisto.runtime.steady.numerical.sparse import Operator, recover_sparse

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning")

CASES = Path(__file__).parents[1] / "cases"
PATCHES = (CASES / "large" / "patches.schisto").read_text()


@pytest.fixture(autouse=True)
def _without_dense_methods(monkeypatch):
    """They would take over wherever the sparse ones failed."""
    monkeypatch.setattr(large, "MOST_CELLS", 0)


def model(body, scheme="ode"):
    return schisto.loads(f"time {{ unit day; until 10; {'step 1; ' * (scheme != 'ode')}scheme {scheme} }}\n{body}")


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def agrees(m, reference, **values):
    """In its value, and in its gradient, by central differences of the reference."""
    found = m.sensitivity("r0", wrt=list(values))
    assert found.output.item() == approx(reference(**values), rel=1e-9)
    for name, value in values.items():
        above, below = (reference(**values | {name: value * (1 + step)}) for step in (1e-5, -1e-5))
        expected = (above - below) / 2e-5 / found.output.item()
        assert found.elasticity.sel(parameter=name).item() == approx(expected, rel=1e-6, abs=1e-8), name


@pytest.mark.parametrize("patches", [3, pytest.param(100, marks=pytest.mark.long)])
def test_ages_in_patches(patches):
    """The matrix is a Kronecker product of two symmetric ones, so a contact's gradient is a product of two cells."""
    age, p = np.arange(16), np.arange(patches)
    rates, vectors = np.linalg.eigh(np.exp(-abs(age[:, None] - age) / 3))
    travel = 1 + 0.01 * np.linalg.eigvalsh(np.exp(-abs(p[:, None] - p)))[-1]
    r0 = 0.05 * (1 / 0.5 + 1 / 0.17) * rates[-1] * travel
    m = schisto.loads(PATCHES.replace("0..99", f"0..{patches - 1}"))
    found = m.r0()
    assert found.value == approx(r0, rel=1e-10)
    assert (found.at["S[age=3, p=0]"], found.at["R[age=3, p=0]"]) == approx((1001, 0))
    assert "family" not in str(found)
    contacts = r0 / rates[-1] * np.outer(vectors[:, -1], vectors[:, -1])
    expected = {f"C[age={a}, other={b}]": contacts[a, b] for a in age for b in age}
    expected |= {"beta": r0 / 0.05, "w": -0.05 / 0.5**2 * rates[-1] * travel}
    assert dict(m.sensitivity("r0").gradient.to_series()) == approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("patches", "scheme"), [(5, "ode"), (5, "euler"), pytest.param(60, "ode", marks=pytest.mark.long)]
)
def test_an_open_population_that_ages_migrates_and_is_vaccinated(patches, scheme):
    """It starts far from rest, and its slowest rate is a ten-thousandth of its fastest."""
    m = model(
        f"""dim age = 0..19; dim p = 0..{patches - 1}; dim q like p
        param births = 2; param mu = 5e-5; param v = 1e-4; param move = 0.01; param beta = 1e-5; param gamma = 0.5
        compartments people[age, p] {{ S = 10; V = 0; I = 1; R = 5 }}
        flow outside -> S[age = 0] flux births * (1 + p / 10); flow people -> outside rate mu * (1 + age)
        flow people -> people[age = age + 1] rate 1 / 1000 where age < 19
        flow people -> people[p = q] rate move * exp(-abs(p - q)) * (1 + q / 100)
        flow S -> V rate v; flow S -> I rate beta * sum(I, age); flow I -> R rate gamma
        infected I""",
        scheme,
    )
    age, p = np.arange(20), np.arange(patches)

    def reference(births, mu, v, move, beta, gamma):
        moves = move * np.exp(-abs(p[:, None] - p)) * (1 + p[:, None] / 100)
        ageing = np.diag(mu * (1 + age) + (age < 19) / 1000) - np.eye(20, k=-1) / 1000
        exits = np.kron(ageing, np.eye(patches)) + np.kron(np.eye(20), np.diag(moves.sum(0)) - moves)
        same = np.eye(len(exits))
        susceptible = np.linalg.solve(exits + v * same, np.outer(age == 0, births * (1 + p / 10)).ravel())
        by_patch = np.tile(np.eye(patches), 20)
        return radius(beta * by_patch @ np.linalg.solve(exits + gamma * same, susceptible[:, None] * by_patch.T))

    agrees(m, reference, births=2, mu=5e-5, v=1e-4, move=0.01, beta=1e-5, gamma=0.5)


def test_a_closed_population_under_hazards_keeps_its_totals():
    m = model(
        """dim p = 0..79; dim q like p; param n = 100; param v = 0.002; param wane = 0.001; param gamma = 0.2
        compartments people[p] { S = n * (1 + p / 50); V = 0; I = 3 }
        flow S -> V rate v; flow V -> S rate wane; flow I -> S rate gamma
        flow S -> I rate 0.001 * sum(I[p = q] / (1 + abs(p - q)), q)
        infected I""",
        "hazard",
    )
    p = np.arange(80)

    def reference(n, v, wane, gamma):
        leaving, returning, cured = -np.expm1([-v, -wane, -gamma])
        susceptible = (n * (1 + p / 50) + 3) * returning / (leaving + returning)
        return radius(0.001 * leaving / v * susceptible[:, None] / (1 + abs(p[:, None] - p))) / cured

    agrees(m, reference, n=100, v=0.002, wane=0.001, gamma=0.2)


@pytest.mark.parametrize("snails", [0, 20])
def test_two_hosts_of_which_one_grows_logistically(snails):
    """R0 is taken where the snails have filled their ponds, even if they start with none."""
    m = model(f"""dim p = 0..59; dim q like p; param r = 0.1; param K = 1e6; param mu = 0.02; param a = 1e-7
        compartments people[p] {{ S = 300 + p; I = 0 }}; compartments snails[p] {{ U = {snails}; Y = 0 }}
        flow outside -> U flux r * U * (1 - snails / (K * (2 + sin(p)))); flow snails -> outside rate mu
        flow S -> I rate a * sum(Y[p = q] * exp(-abs(p - q)), q); flow I -> S rate 0.01
        flow U -> Y rate 1e-6 * I
        infected I, Y""")
    p = np.arange(60)

    def reference(r, K, mu, a):
        to_people = a * (300 + p)[:, None] * np.exp(-abs(p[:, None] - p)) / mu
        return np.sqrt(radius(to_people * (1e-6 * K * (2 + np.sin(p)) * (1 - mu / r) / 0.01)))

    agrees(m, reference, r=0.1, K=1e6, mu=0.02, a=1e-7)


def test_slow_vaccination_is_not_lost_beside_fast_migration():
    m = model("""dim p = 0..99; param move = 1; param v = 1e-5; param wane = 2e-5
        compartments people[p] { S = 1000 + 10 * p; V = 0; I = 0 }
        flow people -> people[p = mod(p + 1, 100)] rate move; flow people -> people[p = mod(p - 1, 100)] rate move
        flow S -> V rate v; flow V -> S rate wane; flow S -> I rate 1e-6 * sum(I); flow I -> S rate 0.1
        infected I""")
    agrees(m, lambda v, wane: 1e-6 * 149_500 * wane / (v + wane) / 0.1, v=1e-5, wane=2e-5)
    with pytest.raises(schisto.ModelError, match="E1157"):
        m.r0(set={"move": 1e7})


RIVER = """dim p = 0..119; param beta = 0.3; param down = 0.2; param up = 0; param slope = 0
    compartments people[p] { S = 100; I = 0 }
    let near = down * (if p > 0 then I[p = p - 1] else 0) + up * (if p < 119 then I[p = p + 1] else 0)
    flow S -> I rate (beta * (1 + slope * p) * I + near) / people; flow I -> S rate 0.1
    infected I"""


def test_a_river_whose_eigenvalue_is_as_ill_conditioned_as_can_be():
    """Arnoldi's method finds any number up to 5 with a tiny residual."""
    m = model(RIVER)
    assert m.r0().value == approx(3, rel=1e-10)
    assert m.r0(set={"up": 0.01}).value == approx(3 + 20 * np.sqrt(0.2 * 0.01) * np.cos(np.pi / 121), rel=1e-10)
    found = m.sensitivity("r0", wrt=["down", "beta"], set={"up": 0.01}).gradient.to_series()
    assert dict(found) == approx({"beta": 10, "down": 10 * np.sqrt(0.01 / 0.2) * np.cos(np.pi / 121)}, rel=1e-7)
    with pytest.raises(schisto.ModelError, match=r"E1157.*only one way"):
        m.sensitivity("r0")


def test_strata_that_empty_do_not_count():
    m = model("""dim age = 0..119; compartments people[age] { S = 100; I = 1 }
        flow people -> people[age = age + 1] rate 0.001 where age < 119
        flow S -> I rate (2 - age / 100) * I / people; flow I -> S rate 0.5
        infected I""")
    with pytest.warns(schisto.ModelWarning, match="some strata of `people` empty"):
        assert m.r0().value == approx(0.81 / 0.5, rel=1e-10)


SIR = """dim p = 0..79; param beta = 0.3; param born = 0.001; param dies = 0.001
    compartments people[p] { S = 50 + p; I = 1; R = 49 }
    flow outside -> S flux born * people; flow people -> outside rate dies
    flow S -> I rate beta * FORCE; flow I -> R rate 0.1
    infected I"""


def test_a_family_and_births_that_just_balance_deaths():
    m = model(SIR.replace("FORCE", "I / people"))
    closed = m.r0(set={"born": 0, "dies": 0})
    assert closed.value == approx(3 * 130 / 179, rel=1e-10)
    assert "family" in str(closed)
    assert "family" not in str(m.r0())
    found = m.sensitivity("r0")
    assert dict(found.gradient.to_series()) == approx({"beta": 1 / 0.101, "born": -0.3 / 0.101**2, "dies": 0}, abs=1e-7)
    assert "In proportions" in str(found.attrs["notes"])


@pytest.mark.parametrize(
    ("force", "r0"),
    [("max(I, 0) / people", 0.3 / 0.101), ("(if I > 0 then I / people else 0)", 0.3 / 0.101), ("I^2", 0)],
)
def test_slopes_are_those_that_a_trace_meets(force, r0):
    assert model(SIR.replace("FORCE", force)).r0().value == approx(r0, rel=1e-10)


@pytest.mark.parametrize(
    ("body", "message"),
    [
        (SIR.replace("FORCE", "sqrt(I)"), "no finite slope"),
        (SIR.replace("FORCE", "(I + 1)"), "E1157.*infection arises"),
        (RIVER.replace("rate 0.1", "rate 0.1 * (p != 7)"), "last for ever"),
        (RIVER.replace("down = 0.2", "down = -0.4"), "E1157.*lowers the infection"),
        (RIVER.replace("down = 0.2", "down = -0.1").replace("up = 0", "up = -0.1"), "E1157.*lowers the infection"),
        (SIR.replace("FORCE", "I").replace("born = 0.001", "born = 0.002"), "E1157.*does not come to rest"),
    ],
    ids=["steep", "imported", "endless", "negative", "slightly negative", "growing"],
)
def test_refusals(body, message):
    with pytest.raises(schisto.ModelError, match=message):
        model(body).r0()


def test_dense_methods_take_over_where_they_can(monkeypatch):
    monkeypatch.undo()
    assert model(RIVER.replace("down = 0.2", "down = -0.5")).r0().value == approx(3)


def test_what_needs_dense_matrices_is_refused():
    with pytest.raises(schisto.ModelError, match=r"E1151.*12,800"):
        schisto.loads(PATCHES).equilibria()


SMALL = [path for path in sorted(CASES.glob("[st]*/*.schisto")) if "\ninfected " in path.read_text()]
QUICK = ("conveyor", "inverse_linear")


@pytest.mark.parametrize(
    "path", [pytest.param(p, id=p.stem, marks=[pytest.mark.long] * (p.stem not in QUICK)) for p in SMALL]
)
def test_sparse_and_dense_methods_agree(path, monkeypatch):
    monkeypatch.setattr(steady, "derive_r0", lambda *_, **__: None)
    dense = schisto.load(path).sensitivity("r0")
    monkeypatch.setattr(large, "_FEW_CELLS", 0)
    monkeypatch.setattr("schisto.runtime.steady.equilibria.gradients.DenseNextGeneration", None)
    found = schisto.load(path).sensitivity("r0")
    assert found.output.item() == approx(dense.output.item(), rel=1e-9)
    assert dict(found.gradient.to_series()) == approx(dict(dense.gradient.to_series()), rel=1e-7, abs=1e-9)


def test_a_sparse_matrix_is_recovered_from_few_products():
    size, products = 3001, []
    matrix = (sparse.random(size, size, 2 / size, random_state=0) + sparse.eye(size) - sparse.eye(size, k=1)).tolil()
    matrix[17] = np.arange(size)
    matrix = matrix.tocsr()

    def counted(factor):
        return lambda vector: products.append(1) or factor @ vector

    assert abs(recover_sparse(Operator(size, counted(matrix), counted(matrix.T))) - matrix).max() == 0
    assert len(products) < size / 5
