"""The implicit integrator on models with many cells, whose linear systems are solved without a dense matrix."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy import linalg, sparse
from scipy.integrate import solve_ivp

import schisto
from schisto import compiler, dsl

pytestmark = pytest.mark.filterwarnings("error::schisto.ModelWarning")

PATCHES = (Path(__file__).parents[1] / "cases" / "large" / "patches.schisto").read_text()
TIME = "time { unit day; until 10; scheme ode }\n"

# Each with whether its factors are the whole solve, and not only a preconditioner.
COUPLINGS = {
    "indices": (
        """dim a = 0..4; dim b like a; dim c = x, y; param to = 2
        compartments all[a, c] { X = 1; Y = 1 }; state z[a, b] = 1; state s = 1
        flow X -> X[a = a + 1] rate 3 * Y[a = 4 - a] where a < 4
        flow Y -> Y[a = floor(a / 2)] rate X[a = to, c = y] * s
        flow X[c = x] -> Y[a = to, c = y] rate if s > 0 then sum(z, b) else 0
        change z = z[a = b, b = a] * X[c = x] - z[b = a]
        change s = root(m in 0..100: m^3 + m == sum(Y)) - s""",
        True,
    ),
    "stages": (
        """compartments all { S = 1; E = 1; R = 1 }
        flow S -> E rate R; flow E -> R after erlang(0.01, 20); flow R -> S rate 1""",
        True,
    ),
    "packed": (
        f"compartments all {{ {'; '.join(f'X{i} = 1' for i in range(30))} }}\n"
        + "\n".join(f"flow X{i} -> X{(7 * i + 1) % 30} rate X{(i + 3) % 30}" for i in range(30)),
        True,
    ),
    "neighbours": (
        """dim p = 0..199; compartments all[p] { X = 1 }
        flow X -> X[p = mod(p + 1, 200)] rate 1000 * X; flow X -> X[p = mod(p - 1, 200)] rate 700""",
        True,
    ),
    "everywhere": (
        """dim p = 0..39; dim q like p; compartments all[p] { X = 1; Y = 1 }
        flow all -> all[p = q] rate 50 * (1 + p) * exp(-abs(p - q)); flow X -> Y rate 1000 * sum(Y) / sum(all)""",
        False,
    ),
    "grid": (
        """dim x = 0..69; dim y = 0..69; compartments all[x, y] { X = 1 }
        flow X -> X[x = x + 1] rate 90 * X where x < 69; flow X -> X[x = x - 1] rate 80 where x > 0
        flow X -> X[y = y + 1] rate 70 where y < 69; flow X -> X[y = y - 1] rate 60 where y > 0""",
        False,
    ),
}


@pytest.mark.parametrize("name", COUPLINGS)
def test_a_step_solves_its_systems_with_the_whole_jacobian(name, tmp_path, monkeypatch, x64):
    import jax

    from schisto.compiler.steppers import continuous

    body, exact = COUPLINGS[name]
    (path := tmp_path / "m.schisto").write_text(TIME + body)
    program = compiler.lower(compiler.build_equations(dsl.read(path, tmp_path).model("baseline")), [])
    lanes, draw = compiler.RunInputs({}, {}, {}, np.zeros(1, np.uint64)), np.random.default_rng(0)

    def integrate(problem, start, stop, options):
        """In place of integrating, it leaves in the state what one solution misses by."""
        factorise = problem.factorise(start.credit)
        assert factorise.__self__.plan.exact == exact
        (y, side), t, h = draw.uniform(0.5, 1.5, (2, *start.y.shape)), start.t, np.full(1, 0.1)
        x, solved = factorise(problem.rhs, t, y, h)(side)
        missed = x / h - jax.jvp(lambda y: problem.rhs(t, y), (y,), (x,))[1] - side
        return start._replace(y=missed + ~solved), y, stop < 0

    monkeypatch.setattr(continuous, "integrate", integrate)

    @jax.jit
    def misses():
        stepper = compiler.stepper_for(
            program, compiler.constants_of(program, {}), lanes, compiler.SolverOptions(stiff=True)
        )
        state = stepper.run_towards(stepper.start(), np.ones(1))[0]
        return [abs(state[name]).max() for name in program.rhs]

    assert np.max(misses()) < 1e-8


def migration(patches):
    """Fast moves between all patches, at rates that differ, and slow losses. Also its two matrices of rates."""
    p = np.arange(patches)
    moves = (1 + p) * np.exp(-abs(p[:, None] - p) / 3)
    text = f"""{TIME} dim p = 0..{patches - 1}; dim q like p
        param m = 10000; param loss[p] = 0.01 * p; compartments all[p] {{ X = if p == 0 then 1000 else 0 }}
        flow X -> X[p = q] rate m * (1 + p) * exp(-abs(p - q) / 3); flow X -> outside rate loss
        output X, all; output left = sum(X)"""
    return schisto.loads(text), moves - np.diag(moves.sum(0)), np.diag(0.01 * p)


def test_stiffness_in_a_dense_coupling_and_lanes_that_do_not_mix():
    m, moves, losses = migration(70)
    speeds = [1e3, 1e5, 3e4]
    found = m.run(set={"m": speeds}, at=10, outputs="X").X.values[:, 0]
    for speed, sizes in zip(speeds, found, strict=True):
        assert sizes == approx(1000 * linalg.expm(10 * (speed * moves - losses))[:, 0], rel=1e-6)
    beside_others = m.run(set={"m": [1e3, 2e3, 7e5]}, at=10, outputs="X").X.values[0, 0]
    np.testing.assert_array_equal(beside_others, found[0])


@pytest.mark.long
def test_a_system_that_is_not_solved_refuses_its_step(monkeypatch):
    from schisto.compiler.steppers import adaptive, linear

    monkeypatch.setattr(adaptive, "_MOST_PATIENCE", 1)
    monkeypatch.setattr(linear, "_MOST_ITERATIONS", 2)
    m, moves, losses = migration(66)
    found = m.run(set={"m": 3}, at=1, outputs="X").X.values[0]
    assert found == approx(1000 * linalg.expm(3 * moves - losses)[:, 0], rel=1e-7)


@pytest.mark.parametrize("patches", [12, pytest.param(70, marks=pytest.mark.long)])
@pytest.mark.parametrize("wrt", [["m", "loss[p=3]"], pytest.param(["m", "loss", "X"], marks=pytest.mark.long)])
def test_stiff_gradients_forwards_and_backwards(patches, wrt):
    m, moves, losses = migration(patches)
    found = m.sensitivity("left", wrt=wrt, set={"m": 300}).gradient.to_series()
    for name, change in (("m", moves), ("loss[p=3]", -np.diag(np.arange(patches) == 3).astype(float))):
        slopes = linalg.expm_frechet(10 * (300 * moves - losses), 10 * change, compute_expm=False)
        assert found[name] == approx(1000 * slopes[:, 0].sum(), rel=1e-5)


@pytest.mark.long
def test_a_stiff_function_under_the_callers_own_transformations(x64):
    import jax

    m, moves, losses = migration(70)
    f = m.function(["left"], ["m"], at=10, set={"m": 300})
    found = jax.jit(jax.vmap(jax.grad(lambda speed: f({"m": speed})["left"][-1])))(np.array([300.0, 100.0]))
    slopes = (linalg.expm_frechet(10 * (speed * moves - losses), 10 * moves)[1] for speed in (300, 100))
    assert np.asarray(found) == approx([1000 * each[:, 0].sum() for each in slopes], rel=1e-5)


def test_a_stiff_gradient_takes_long_steps():
    """Steps as short as the fast time scale would be 1e9, and stall the run."""
    m = schisto.loads(f"""{TIME} param fast = 1e8; param slow = 0.2; compartments all {{ A = 1; B = 0 }}
        flow A -> B rate fast; flow B -> A rate fast; flow B -> outside rate slow; output all""")
    assert m.sensitivity("all", wrt="slow").gradient.item() == approx(-5 * np.exp(-1), rel=1e-5)


def infections_by_scipy(patches, w, beta=0.05):
    """BDF is given the Jacobian without infection, which is enough for its Newton iterations."""
    age, p = np.arange(16), np.arange(patches)
    contact, travel = np.exp(-abs(age[:, None] - age) / 3), np.eye(patches) + 0.01 * np.exp(-abs(p[:, None] - p))
    rates = np.zeros((9, 9))
    flows = "EA", "AI", "IH", "IR", "HU", "HR", "UR", "RV", "VS"
    for names, rate in zip(flows, (0.3, w, 0.02, 0.15, 0.05, 0.1, 0.1, 0.01, 0.01), strict=True):
        source, target = map("SEAIHURV".index, names)
        rates[[target, source], source] += rate, -rate
    linear = sparse.kron(rates, sparse.identity(16 * patches), "csc")

    def slope(t, y):
        sizes = y.reshape(9, 16, patches)
        new = beta * sizes[0] * (contact @ ((sizes[2] + sizes[3]) / sizes[:8].sum(0)) @ travel)
        return linear @ y + np.multiply.outer([-1, 1, 0, 0, 0, 0, 0, 0, 1], new).ravel()

    start = np.zeros((9, 16, patches))
    start[0], start[3, :, 0] = 1000, 1
    end = solve_ivp(slope, (0, 200), start.ravel(), "BDF", [200], jac=linear, rtol=1e-11, atol=1e-12).y
    return end.reshape(9, -1)[8].sum()


@pytest.mark.parametrize("patches", [2, pytest.param(100, marks=pytest.mark.long)])
def test_stiffness_within_cells_under_a_dense_infection(patches):
    m = schisto.loads(PATCHES.replace("0..99", f"0..{patches - 1}"))
    assert m.run(set={"w": 1e4}, at=200).tot.item() == approx(infections_by_scipy(patches, 1e4), rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("patches", "w"), [(3, 1e4), (100, 0.5)])
def test_gradient_of_a_large_run(patches, w):
    found = schisto.loads(PATCHES.replace("0..99", f"0..{patches - 1}")).sensitivity("tot", set={"w": w})
    above, below = (infections_by_scipy(patches, w, 0.05 + step) for step in (2e-6, -2e-6))
    assert found.gradient.sel(parameter="beta").item() == approx((above - below) / 4e-6, rel=1e-5)
