"""`fast`: the reduced model against the full one, against SciPy, and against closed forms."""

from pathlib import Path

import pytest
from pygments.token import Keyword, Name
from scipy.integrate import solve_ivp

import schisto
from schisto.dsl import editor
from schisto.editor.hovering import hover
from schisto.editor.lexer import SchistoLexer

JOURNAL = Path(__file__).parent.parent / "cases" / "journal"
GAO = (JOURNAL / "gao.schisto").read_text()
TIME = "time { unit day; until 50 days; scheme ode }\n"
HAZARD = "time { unit day; step 0.5 days; until 50 days; scheme hazard }\n"
SEIRS = """
param b = 0.6; param k = 2; param g = 0.2; param w = 0.05
compartments N { S = 1000 - E - I; E = 4; I = 6; R = 0 }
flow infection: S -> E rate b * I / N; flow E -> I rate k; flow I -> R rate g; flow R -> S rate w
flow I -> E rate 0.1
infected E, I
"""
SNAILS = """
param a = 0.001; param b = 4; param g = 0.25; param mu = 2
compartments people { S = 590; I = 10 }; compartments snails { U = 1900; Y = 100 }
flow S -> I rate a * Y; flow I -> S rate g; flow bite: U -> Y rate b * I / snails; flow Y -> U rate mu
infected I, Y
"""
MOSQUITOES = """
param a = 0.3; param g = 0.05; param mu = 0.1; param nu = 0.2
compartments people { S = 90; I = 10 }; compartments V { X = 500; L = 0; Z = 0 }
flow S -> I rate a * Z / people; flow I -> S rate g
flow X -> L rate a * I / (people + V / 10); flow L -> Z rate nu; flow V -> outside rate mu
infected I, L, Z
"""
SITES = """
dim site = lake, canal; dim village = 0..2
param home[village] = [lake, lake, canal]; param b[village] = [0.1, 0.2, 0.4]; param mu[site] = [2, 3]
compartments people[village] { S = 0.9; I = 0.1 }; compartments water[site] { C = 0 }
flow outside -> C[site = home] flux 5 * I; flow C -> outside rate mu
flow S -> I rate b * C[site = home]; flow I -> S rate 0.2
infected I, C
"""
EQUATIONS = """
state x = 0.1; state U = 0.9; state Y = 0.1; state W = 0
dx/dt = 3 * W * (1 - x) - 0.2 * x; dU/dt = 2 * Y - 0.6 * U * x; dY/dt = 0.6 * U * x - 2 * Y; next W = 0.5 * W + Y
infected x, Y, W
"""
STEPPED = "time { unit day; step 0.1 days; until 50 days; scheme euler }\n"

# The model, what is fast, the variables that are left, and the power of the full model's R0 that the reduced one has.
REDUCTIONS = {
    "larvae": (GAO, "M, P", "S1 I1 S2 I2", 1),
    "a chain through a member of a group": (GAO, "larvae, I2", "S1 I1 S2", 2),
    "a latent class": (TIME + SEIRS, "E", "I R N", 1),
    "a latent class under hazard": (HAZARD + SEIRS, "E", "I R N", 1),
    "one of a conserved pair": (TIME + SNAILS, "Y", "S I snails", 2),
    "a whole conserved pair": (TIME + SNAILS, "snails", "S I snails", 2),
    "births that balance deaths": (TIME + MOSQUITOES + "flow outside -> X flux mu * V", "L, Z", "S I V", 2),
    "an open group": (TIME + MOSQUITOES + "flow outside -> X flux 40", "V", "S I", 2),
    "strata": (TIME + SITES, "C", "S I", 1),
    "equations": (STEPPED + EQUATIONS, "Y, W", "x total_U_Y", 2),
    "a let that is named by `by`": (
        TIME + SEIRS.replace("rate b * I / N", "rate force").replace("E, I\n", "E, I by force\nlet force = b * I / N"),
        "E",
        "I R N",
        1,
    ),
}


@pytest.mark.parametrize("case", REDUCTIONS)
def test_equilibria_and_r0_are_those_of_the_full_model(case):
    text, fast, left, power = REDUCTIONS[case]
    full, reduced = schisto.loads(text), schisto.loads(f"{text}\nfast {fast}")
    before, after = full.equilibria(), reduced.equilibria()
    assert len(before) == len(after) >= 2
    for one, other in zip(before, after, strict=True):
        assert list(dict.fromkeys(name.partition("[")[0] for name in other.values)) == left.split()
        assert {name: other[name] for name in one.values} == pytest.approx(one.values, rel=1e-8, abs=1e-12)
        assert one.stable == other.stable
    found = reduced.r0()
    assert found.value == pytest.approx(full.r0().value ** power, rel=1e-9)
    assert ("not the full model's number" in found.convention) == (power == 2)


def test_a_latent_class_that_infects_is_no_generation_apart():
    text = """
        state S = 1; state E = 0; state I = 0.1; infected E, I; fast E
        dS/dt = 1 - S - 0.6 * (I + E) * S; dE/dt = 0.6 * (I + E) * S + 0.1 * I - 2 * E; dI/dt = 2 * E - 0.3 * I"""
    found = schisto.loads(TIME + text).r0()
    assert "not the full model's number" in found.convention
    # One in I makes 0.6 + 0.1 enter E, each of whom becomes 1 / (1 - 0.6 / 2) before they pass on.
    assert found.value == pytest.approx(((0.6 + 0.1) / (1 - 0.3) - 0.1) / 0.2)


def test_a_fast_flow_may_outrun_an_euler_step():
    m = schisto.loads(STEPPED + FED + "flow W -> outside rate 500")
    assert m.run(at=0)["W"].item() == pytest.approx(1 / 500)


def test_r0_by_numbers_counts_from_host_to_host():
    m = schisto.loads(TIME + SNAILS + "fast Y")
    expected = 0.001 * 600 * 4 / (0.25 * 2)
    assert m.r0(sweep={"b": (4, 8, 2)})["value"].values == pytest.approx([expected, 2 * expected], rel=1e-7)


def test_a_run_with_controls_and_events_follows_the_reduced_equations():
    controls = """
        fast Y
        output I, Y, snails; output bites = cumulative(bite)
        scenario cull { scale mu by 2; at 10 days { move 50% of snails -> outside } }"""
    found = schisto.loads(TIME + SNAILS + controls).run(scenario="cull", at=20)

    def infected_snails(i, snails):
        return snails * (4 * i / snails) / (4 * i / snails + 4)

    def change(_, x, snails):
        y = infected_snails(x[0], snails)
        return [0.001 * y * (600 - x[0]) - 0.25 * x[0], 4 * y]

    x = [10, 0]
    for snails in (2000, 1000):
        x = solve_ivp(change, (0, 10), x, args=(snails,), rtol=1e-11, atol=1e-11).y[:, -1]
    values = [found[name].item() for name in ("I", "bites", "Y", "snails")]
    assert values == pytest.approx([*x, infected_snails(x[0], 1000), 1000], rel=1e-5)


def test_unknowns_are_solved_as_in_the_full_model():
    text = TIME + SNAILS.replace("0.001", "?") + "given people = 600; given snails = 2000; given I = 100\n"
    for size in ("590", "10", "1900", "100"):
        text = text.replace(f"= {size};", "= ?;").replace(f"= {size} }}", "= ? }")
    solved = schisto.loads(text + "fast Y").solve().values
    assert solved["a"] == pytest.approx(0.25 * 100 / 500 / (2000 * 0.2 / 2.2))


@pytest.mark.parametrize("time", [TIME, HAZARD], ids=["exact", "hazard"])
def test_a_stochastic_run_counts_the_slow_and_keeps_the_fast_at_their_mean(time):
    m = schisto.loads(time + SNAILS + "fast Y; output I, Y; output bites = cumulative(bite)")
    run = m.run(stochastic=True, seed=1, at=[10, 50])
    i, y = run["I"].values.ravel(), run["Y"].values.ravel()
    assert (i == i.round()).all()
    assert 300 < i[-1] < 600
    assert run["bites"].values.ravel()[-1] > 10_000
    if time == TIME:
        assert y == pytest.approx(4 * i / (4 * i / 2000 + 2))


def test_every_command_sees_a_variant_reduced(tmp_path, cli):
    path = tmp_path / "quick.schisto"
    path.write_text(f'model quick extends "{JOURNAL / "gao.schisto"}"\nfast M,P\nscenario whole {{ remove fast M }}\n')
    assert cli(f"fmt {path}").status == 0
    assert "\nfast M, P\n" in path.read_text()
    assert cli(f"equations {path}").out.count("/dt") == 4
    assert cli(f"equations {path} --scenario whole").out.count("/dt") == 5
    assert "+ fast M" in cli(f"diff {path} --no-steady").out
    assert "(fast)" in cli(f"diagram {path} --format dot").out
    m = schisto.load(path)
    expected = m.run(at=100)
    assert expected["M"].item() == pytest.approx(300 * 0.00232 * expected["I1"].item() / 0.9)
    assert cli(f"export {path} --to sbml -o {tmp_path / 'quick.xml'}").status == 0
    assert schisto.from_sbml(tmp_path / "quick.xml").run(at=100)["I1"].item() == pytest.approx(expected["I1"].item())


POOL = "compartments people { S = 9; I = 1 }; compartments water { W = 0 }; flow S -> I rate W; flow I -> S rate 1\n"
FED = POOL + "flow outside -> W flux I; fast W\n"


@pytest.mark.parametrize(
    ("text", "code", "said"),
    [
        (FED + "flow W -> outside rate W", "E0361", "root("),
        (FED + "let loss = 2 * W; flow W -> outside flux loss; control c { scale loss by 2 }", "E0361", "`loss`"),
        (SITES + "flow C[site = lake] -> C[site = canal] rate 1; fast C", "E0361", "different cells"),
        ("compartments n { A = 9; B = 1 }; flow 2 A -> B flux A; flow B -> 2 A flux B; fast B", "E0361", "conserved"),
        (FED, "E0362", "does not come to rest"),
        (FED + "flow outside -> W flux 2 * W; flow W -> outside rate 1", "E0362", "does not come to rest"),
        (POOL + "flow W -> outside rate 1; fast W", "E0362", "only rest is 0"),
        (FED + "flow W -> outside after erlang(2, 3)", "E0363", "dwell time"),
        (FED + "flow W -> outside rate 1; at 3 { move 50% of W -> outside }", "E0363", "no action"),
        (FED + "param k = 1; flow W -> outside rate k; scenario s { set k = W }", "E0203", "itself"),
        (SEIRS + "fast E; replace time { stochastic }", "E0364", "not a count"),
        (SEIRS + "fast b", "E0204", "not a variable"),
    ],
    ids=lambda value: value if len(value) < 30 else "",
)
def test_what_has_no_reduction_is_refused(text, code, said):
    with pytest.raises(schisto.ModelError) as failure:
        schisto.loads(TIME + text)
    assert failure.value.diagnostics[0].code == code
    assert said in str(failure.value)


def test_the_editor_reads_a_derivative_as_its_state_and_shows_the_rest(tmp_path):
    file, text = str(tmp_path / "m.schisto"), TIME + "state I = 3; state W = 0; fast W\ndW/dt = I - 2 * W\n"
    outline = editor.Outline.of_buffer(file, {file: text}, tmp_path)
    said = hover(outline, editor.symbol_at(outline, 3, 2)[1])
    assert ("state W = 0" in said, "Fast" in said, "At the start: 1.5" in said) == (True, True, True)
    tokens = [(kind, word) for kind, word in SchistoLexer().get_tokens("dW/dt = dW / dt") if word.strip()]
    assert tokens[:2] + tokens[5:6] == [(Keyword, "d"), (Name, "W"), (Name, "dW")]
