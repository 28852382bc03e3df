"""`steady` with two parameters, against the closed forms of its curves."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import schisto

CASES = Path(__file__).parents[1] / "cases"
SIS = """
time { unit year; step 1 month; until 1; scheme ode }
dim age = young, old
param beta[age] = 1 per month; param g = 1.2 per year
compartments N[age] { S = 90; I = 10 }
flow S -> I rate beta * sum(I) / sum(N)
flow I -> S rate g
infected I
"""


def labels(plane):
    return sorted(region.stable for region in plane.regions)


def test_a_leaky_vaccine_has_its_threshold_at_r0_1_and_its_fold_at_a_double_root():
    plane = schisto.load(CASES / "journal" / "leaky_vaccine.schisto").equilibria(
        vary={"phi": (0.01, 0.2), "sigma": (0.02, 0.2)}
    )
    d, beta, gamma, nu, theta, alpha = 1 / (75 * 365), 0.4, 1 / 21, 1 / 31, 1 / (5 * 365), 0.9

    def quadratic(phi, sigma):
        """In I, from S + sigma V = (d + gamma) / beta, S + V = 1 - I - R, and the balance of V."""
        need, ever, out = (d + gamma) / beta, 1 + gamma / (d + nu), d + theta + sigma * phi
        return (
            -sigma * beta * ever,
            sigma * beta * (1 - need) - ever * out,
            out * (1 - need) - (1 - sigma) * (alpha * d + phi * need),
        )

    threshold, fold = plane.curves
    assert (threshold.kind, fold.kind) == ("threshold", "fold")
    _, b, c = quadratic(threshold.phi.values, threshold.sigma.values)
    assert c == approx(0, abs=1e-12)
    assert list(threshold.direction.values) == [
        "" if abs(one) < 1e-7 else "backward" if one > 0 else "forward" for one in b
    ]
    a, b, c = quadratic(fold.phi.values, fold.sigma.values)
    assert b**2 - 4 * a * c == approx(0, abs=1e-5 * (b**2).max())
    assert (b**2)[1:-1] == approx((4 * a * c)[1:-1], rel=1e-5)
    (switch,) = plane.switches
    assert quadratic(**switch)[1:] == approx((0, 0), abs=1e-7)
    assert labels(plane) == ["both", "endemic", "no infection"]
    (axes,) = plane.plot().axes
    assert sorted(text.get_text() for text in axes.texts) == labels(plane)


@pytest.mark.long
def test_reinfection_makes_the_threshold_backward_beyond_one_value(cli, tmp_path):
    path = CASES / "journal" / "feng.schisto"
    plane = (m := schisto.load(path)).equilibria(vary=["beta=4..12", "p=0..1"])
    threshold, fold = plane.curves
    assert threshold.beta.values == approx(0.021 * 2.116 / 0.005)
    at = fold.isel(point=len(fold.point) // 2)
    sides = [{"p": float(at.p), "beta": float(at.beta) * side} for side in (1 - 1e-7, 1 + 1e-7)]
    assert [len(m.equilibria(set=side)) for side in sides] == [1, 3]
    assert fold.p.min() == approx(plane.switches[0]["p"], rel=1e-4)
    assert cli(f"steady {path} --vary beta=4..12 --vary p=0..1 --plot {tmp_path / 'a.svg'}").out == f"{plane}\n"


def test_the_paradox_of_enrichment():
    plane = schisto.load(CASES / "textbook" / "predator.schisto").equilibria(vary={"K": (0.5, 6), "d": (0.1, 0.8)})
    threshold, hopf = plane.curves
    assert (threshold.kind, hopf.kind) == ("threshold", "hopf")
    assert threshold.K.values == approx((threshold.d / (1 - threshold.d)).values)
    assert hopf.K.values == approx(((1 + hopf.d) / (1 - hopf.d)).values)
    assert (hopf.d.min(), hopf.K.max()) == approx((0.1, 6))
    assert labels(plane) == ["oscillates", "steady", "steady without y"]


def test_a_map_flips_along_a_curve():
    m = schisto.loads("""time { unit year; step 1; until 1; scheme euler }
        state N = 1; param r = 1; param q = 1
        next N = N * exp(r * (1 - N^q))""")
    (flip,) = m.equilibria(vary={"r": (1, 3), "q": (0.8, 1.5)}).curves
    assert (flip.kind, (flip.r * flip.q).values) == ("flip", approx(2))


@pytest.mark.long
def test_two_cells_of_one_parameter_in_their_own_unit():
    plane = schisto.loads(SIS).equilibria(vary={"beta[age=young]": (0, 0.3), "beta[age=old]": (0, 0.3)}, scheme="euler")
    (line,) = plane.curves
    assert (line["beta[age=young]"] + line["beta[age=old]"]).values == approx(0.2)
    assert np.ptp(line["beta[age=old]"].values) == approx(0.2)


@pytest.mark.parametrize(
    ("vary", "code"),
    [
        (["beta=0..1", "beta[age=old]=0..1"], "E1175"),
        (["beta=0..1", "g"], "E1156"),
        (["beta=0..1", "g=1..2", "I=1..2"], "E1156"),
    ],
)
def test_what_makes_no_plane_is_refused(vary, code):
    with pytest.raises(schisto.ModelError, match=code):
        schisto.loads(SIS).equilibria(vary=vary)
