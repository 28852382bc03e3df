"""Models typed as differential equations: `dS/dt`, and the new infections that are inferred from the terms."""

import json
import re
from pathlib import Path

import numpy as np
import pytest

import schisto
from schisto.dsl import format_text

JOURNAL = Path(__file__).parent.parent / "cases" / "journal"
TIME = "time { unit day; until 50 days; scheme ode }\n"

# As their papers print them. Parameters, initial values and `infected` are those of the files with flows.
PAPERS = {
    "treatment": """
        dS/dt = b - d * S - beta1 * S * I / N
        dE/dt = beta1 * S * I / N + beta2 * T * I / N - (d + nu + r1) * E + p * r2 * I
        dI/dt = nu * E - (d + r2) * I
        dT/dt = -d * T + r1 * E + (1 - p) * r2 * I - beta2 * T * I / N""",
    "feng": """
        dS/dt = Lambda - force * S - mu * S
        dE/dt = force * (S + sigma * T - p * E) - (mu + k) * E
        dI/dt = p * force * E + k * E - (mu + r + d) * I
        dT/dt = r * I - sigma * force * T - mu * T""",
    "gao": """
        dS1/dt = Lambda1 - beta1 * P * S1 / (1 + alpha1 * P) - mu1 * S1 + eta * I1
        dI1/dt = beta1 * P * S1 / (1 + alpha1 * P) - (mu1 + delta1 + eta) * I1
        dM/dt = k * gamma1 * I1 - mu3 * M
        dS2/dt = Lambda2 - beta2 * M * S2 / (M0 + eps * M^2) - (mu2 + theta) * S2
        dI2/dt = beta2 * M * S2 / (M0 + eps * M^2) - (mu2 + delta2 + theta) * I2
        dP/dt = gamma2 * I2 - (mu4 + tau) * P""",
    "leaky_vaccine": """
        dS/dt = (1 - alpha) * d * N - d * S - beta * S * I / N - phi * S + theta * V + nu * R
        dI/dt = I * (beta * (S + sigma * V) / N - d - gamma)
        dR/dt = gamma * I - (d + nu) * R
        dV/dt = alpha * d * N + phi * S - (d + theta) * V - sigma * beta * V * I / N""",
    "legrand": """
        dS/dt = -(beta_I * S * I + beta_H * S * H + beta_F * S * F) / N
        dE/dt = (beta_I * S * I + beta_H * S * H + beta_F * S * F) / N - alpha * E
        dI/dt = alpha * E -
          (gamma_h * theta_1 + gamma_i * (1 - theta_1) * (1 - delta_1) + gamma_d * (1 - theta_1) * delta_1) * I
        dH/dt = gamma_h * theta_1 * I - (gamma_dh * delta_2 + gamma_ih * (1 - delta_2)) * H
        dF/dt = gamma_d * (1 - theta_1) * delta_1 * I + gamma_dh * delta_2 * H - gamma_f * F
        dR/dt = gamma_i * (1 - theta_1) * (1 - delta_1) * I + gamma_ih * (1 - delta_2) * H + gamma_f * F""",
    "two_strain_tb": """
        dS/dt = Lambda - beta1 * S * I1 / N - betas * S * I2 / N - mu * S
        dL1/dt = beta1 * S * I1 / N - (mu + k1 + r1) * L1 + p * r2 * I1 + beta2 * T * I1 / N - betas * L1 * I2 / N
        dI1/dt = k1 * L1 - (mu + d1 + r2) * I1
        dL2/dt = q * r2 * I1 - (mu + k2) * L2 + betas * (S + L1 + T) * I2 / N
        dI2/dt = k2 * L2 - (mu + d2) * I2
        dT/dt = r1 * L1 + (1 - p - q) * r2 * I1 - beta2 * T * I1 / N - betas * T * I2 / N - mu * T""",
    "dengue": """
        dS_h/dt = mu_h * Nh - (B * beta_mh * I_m / Nh + mu_h) * S_h
        dE_h/dt = B * beta_mh * I_m / Nh * S_h - (nu_h + mu_h) * E_h
        dI_h/dt = nu_h * E_h - (eta_h + mu_h) * I_h
        dR_h/dt = eta_h * I_h - mu_h * R_h
        dA_m/dt = mu_b * (1 - A_m / (k * Nh)) * adults - (eta_A + mu_A) * A_m
        dS_m/dt = -(B * beta_hm * I_h / Nh + mu_m) * S_m + eta_A * A_m - c * S_m
        dE_m/dt = B * beta_hm * I_h / Nh * S_m - (mu_m + eta_m) * E_m - c * E_m
        dI_m/dt = eta_m * E_m - mu_m * I_m - c * I_m""",
    "chitnis": """
        let f_h = mu_1h + mu_2h * N_h; let f_v = mu_1v + mu_2v * N_v
        dS_h/dt = Lambda_h + psi_h * N_h + rho_h * R_h - lambda_h * S_h - f_h * S_h
        dE_h/dt = lambda_h * S_h - nu_h * E_h - f_h * E_h
        dI_h/dt = nu_h * E_h - gamma_h * I_h - f_h * I_h - delta_h * I_h
        dR_h/dt = gamma_h * I_h - rho_h * R_h - f_h * R_h
        dS_v/dt = psi_v * N_v - lambda_v * S_v - f_v * S_v
        dE_v/dt = lambda_v * S_v - nu_v * E_v - f_v * E_v
        dI_v/dt = nu_v * E_v - f_v * I_v""",
}


def as_equations(name):
    def states(block):
        members = block[2].split(";")
        total = " + ".join(member.split()[0] for member in members)
        return "".join(f"state {member}\n" for member in members) + f"let {block[1]} = {total}"

    text = re.sub(r"compartments (\w+) \{(.*)\}", states, (JOURNAL / f"{name}.schisto").read_text())
    return re.sub(r"(?m)^flow .*", "", text) + PAPERS[name]


def taken(convention):
    """The names in the terms that are said to be new infections, by equation."""
    sentence = convention.partition("New infections are the terms ")[2].partition(". ")[0]
    return {left: sorted(re.findall(r"\w+", terms)) for terms, left in re.findall(r"`(.*?)` in (d\w+/dt)", sentence)}


@pytest.mark.parametrize("name", PAPERS)
def test_a_journal_model_has_the_r0_of_its_flows(name):
    found = schisto.loads(as_equations(name)).r0()
    assert found.value == pytest.approx(json.loads((JOURNAL / f"{name}.json").read_text())["r0"], rel=1e-9)
    assert ("Some authors would also count" in found.convention) == (name == "gao")
    if name == "treatment":
        assert taken(found.convention) == {"dE/dt": sorted(["beta1", "S", "I", "N", "beta2", "T", "I", "N"])}


RATES = "param b = 0.6; param g = 0.2; param k = 0.5; param p = 0.25; param mu = 0.02; param c = 3\n"
SIR = "state S = 0.9; state I = 0.1; state R = 0; dR/dt = g * I; "
BORN = "state S = 0.9; state I = 0.1; dS/dt = mu - b * S * I - mu * S; "
TWO = "state x = 0.1; state y = 0.1; infected x, y; "
# Each with its R0 in closed form, and whether a term is in doubt.
SHAPES = {
    "a split into two classes, who are put back": (
        "state S = 0.7; state I = 0.2; state A = 0.1; state R = 0; param q = 0.75; let force = b * (I + A / 2)\n"
        "dS/dt = -force * S; dI/dt = p * force * S - g * I; dA/dt = q * force * S - k * A; dR/dt = g * I + k * A\n"
        "infected I, A",
        0.25 * 0.6 / 0.2 + 0.75 * 0.3 / 0.5,
        False,
    ),
    "a share written as a difference": (
        SIR + "dS/dt = -(1 - p) * b * S * I; dI/dt = b * S * I - p * b * S * I - g * I; infected I",
        0.75 * 3,
        False,
    ),
    "susceptibles that are what remains": (
        "state I = 0.1; state V = 0; let S = 1 - I - V; dV/dt = mu * S - mu * V; dI/dt = b * S * I - g * I; infected I",
        1.5,
        False,
    ),
    "two hosts in proportions": (
        TWO + "dx/dt = c * y * (1 - x) - g * x; dy/dt = b * x * (1 - y) - k * y",
        np.sqrt(3 * 0.6 / 0.1),
        False,
    ),
    "worms and snails": (TWO + "dx/dt = c * y - g * x; dy/dt = b * x * (1 - y) - k * y", 3 * 0.6 / 0.1, True),
    "no susceptibles at all": (TWO + "dx/dt = c * y - g * x; dy/dt = b * x - k * y - y^2", np.sqrt(18), True),
    "a reservoir that grows": (
        "state S = 0.9; state I = 0.1; state B = 0; dS/dt = mu - b * S * B - mu * S; dI/dt = b * S * B - g * I\n"
        "dB/dt = c * I + p * B * (1 - B / 100) - k * B; infected I, B",
        0.6 * 3 / (0.2 * 0.25),
        True,
    ),
    "infected births": (BORN + "dI/dt = b * S * I + p * mu * I - (g + mu) * I; infected I", 0.6 / 0.215, True),
    "virus that is absorbed": (
        "state T = 1; state I = 0; state V = 0.1; dT/dt = mu - mu * T - b * T * V; dI/dt = b * T * V - g * I\n"
        "dV/dt = c * I - k * V - b * T * V; infected I, V",
        0.6 * 3 / (0.2 * 1.1),
        True,
    ),
    "treatment by staff": (
        BORN + "state H = 2; state J = 0; dH/dt = 2 - H; dI/dt = b * S * I - p * H * I\n"
        "dJ/dt = p * H * I - g * J; infected I, J",
        0.6 / 0.5,
        False,
    ),
    "flows beside equations": (
        "compartments N { S = 0.9; I = 0.1 }; state y = 0; flow S -> I rate c * y; flow I -> S rate g\n"
        "dy/dt = b * I * (1 - y) - k * y; infected I, y",
        np.sqrt(18),
        False,
    ),
    "flows beside `change`, as released": (
        "compartments N { S = 0.9; I = 0.1 }; state y = 0; flow S -> I rate c * y; flow I -> S rate g\n"
        "change y = b * I * (1 - y) - k * y; infected I, y",
        18,
        True,
    ),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_new_infections_are_those_that_flows_would_give(shape):
    text, expected, in_doubt = SHAPES[shape]
    found = schisto.loads(TIME + RATES + text).r0()
    assert found.value == pytest.approx(expected, rel=1e-9)
    assert ("`infected ... by`" in found.convention) == in_doubt


STRATA = """
dim age = 0..2; dim other like age
param contact[age, other] = [[3, 1, 0], [1, 2, 1], [0, 1, 1]]; param size[age] = [0.5, 0.3, 0.2]
param b = 0.3; param g = 0.2; param a = 0.05
state S[age] = size - 0.01; state I[age] = 0.01
let force = b * sum(contact * I[age = other], other)
let older = if age > 0 then a * I[age = age - 1] else 0
dS/dt = 0.1 * (size - S) - force * S
dI/dt = force * S + older - (g + a) * I
infected I
control masks { scale force by 0.5 }
scenario masked = masks
"""


@pytest.mark.parametrize("time", [TIME, "time { unit day; step 0.5 days; until 50 days; scheme euler }"], ids=len)
def test_strata_by_algebra_and_by_numbers(time):
    new = 0.3 * np.array([[3, 1, 0], [1, 2, 1], [0, 1, 1]]) * np.array([[0.5], [0.3], [0.2]])
    expected = max(abs(np.linalg.eigvals(new @ np.linalg.inv(0.25 * np.eye(3) - 0.05 * np.eye(3, k=-1)))))
    m = schisto.loads(time + STRATA)
    assert m.r0().value == pytest.approx(expected, rel=1e-9)
    assert taken(m.r0().convention) == {"dI/dt": ["S", "force"]}
    assert m.r0(scenario="masked").value == pytest.approx(expected / 2, rel=1e-9)
    assert m.r0(sweep={"b": (0.3, 0.6, 2)})["value"].values == pytest.approx([expected, 2 * expected], rel=1e-7)


def test_by_overrides_the_inference():
    text = BORN + "let new = b * S * I + p * mu * I; dI/dt = new - (g + mu) * I; infected I by new"
    assert schisto.loads(TIME + RATES + text).r0().value == pytest.approx(0.605 / 0.22)


def test_a_derivative_is_a_change_in_files_and_in_variants(tmp_path):
    (tmp_path / "base.schisto").write_text(TIME + "state ata = 1; state β = 1; data/dt = -ata / 10; change β = 1")
    (tmp_path / "new.schisto").write_text('model new extends "base.schisto"\nreplace dβ / dt = 2\nremove data/dt')
    assert schisto.load(tmp_path / "base.schisto").run(at=10)["ata"].item() == pytest.approx(np.exp(-1), rel=1e-6)
    changes = schisto.diff(tmp_path / "new.schisto", steady=False).changes
    assert [(one.before, one.after) for one in changes if one.part == "declarations"] == [
        ("data/dt = -ata / 10", None),
        ("change β = 1", "dβ/dt = 2"),
    ]


def test_the_formatter_closes_up_only_a_derivative():
    text = "dS / dt=-dS/dt\nreplace dI/ dt=1\nremove dR /dt\nremove change S\n"
    assert format_text(text) == "dS/dt = -dS / dt\nreplace dI/dt = 1\nremove dR/dt\nremove change S\n"


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("state S = 1; S' = -S", "write `dS/dt = ...`"),
        ("state S = 1; S′(t) = -S", "write `dS/dt = ...`"),
        ("state S = 1; d S / dt = -S", "write `dS/dt = ...`"),
        ("state S = 1; d/dt S = -S", "write `dS/dt = ...`"),
        ("state S = 1; dS/dx = -S", "write `dS/dt`"),
        ("dim a = 0..1; state S[a] = 1; dS[a]/dt = -S", "holds in each cell"),
        ("S(0) = 1; dS/dt = -S", "`state S = ...`"),
        ("dS/dt = -1", "`state S = ...`"),
        ("compartments N { S = 1; I = 0 }; dS/dt = -S", "`state S = ...` and `let N = S + I`"),
    ],
)
def test_other_spellings_get_a_hint(line, hint):
    with pytest.raises(schisto.ModelError) as failure:
        schisto.loads(TIME + line)
    assert hint in failure.value.diagnostics[0].hint
