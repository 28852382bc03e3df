"""What rest means for a model, and what algebra leaves to numbers."""

from fractions import Fraction

import pytest

from schisto.compiler import steady

from .by_algebra import SIS, load, r0, solve


@pytest.mark.parametrize(
    ("name", "scenario", "controlled", "kind", "period"),
    [
        ("ross", "baseline", False, "cycle", 365),
        ("ishikawa", "baseline", True, "point", None),
        ("ishikawa", "both", False, "point", None),
        ("ishikawa", "both", True, "cycle", 365),
        ("ishikawa", "fixed_durations", False, "step", None),
    ],
)
def test_what_rest_means(name, scenario, controlled, kind, period):
    rest = steady.build_steady_equations(load(name, scenario), controlled=controlled)
    assert (rest.kind, rest.period) == (kind, period)


def test_a_cycle_is_common_to_the_events_and_starts_after_they_have():
    text = SIS + "control a { every 2 days from 7 days { move 10% of I -> S } }\n"
    text += "control b { every 3 days { move 10% of I -> S }; every 5 days { cost 1 } }\nscenario ab = a + b\n"
    rest = steady.build_steady_equations(load(text, "ab"), controlled=True)
    assert (rest.period, rest.start) == (Fraction(6), Fraction(6))


def test_a_control_acts_on_top_of_the_settings_at_rest():
    text = SIS + "at rest { set beta = 0.5 }\nscenario masks { set beta = 0.2 }\nscenario half { scale beta by 0.5 }\n"
    assert [r0(load(text, name)).value for name in ("baseline", "masks", "half")] == pytest.approx([5, 2, 2.5])


def test_a_large_model_is_left_to_numbers():
    assert solve(load("worms")) is None


@pytest.mark.parametrize("rule", ["max(x, 0.3) * exp(-sum(x))", "x * exp(1 - x) + 0.1 * sin(x)"])
def test_too_many_cases_are_left_unfinished(rule):
    text = "time { unit day; step 1 day; until 1 day; scheme euler }\ndim n = 1..14\nstate x[n] = 1\n"
    text += f"next x = {rule}\n"
    rest = steady.build_steady_equations(load(text), controlled=True)
    assert not steady.derive_equilibria(rest, {}, {}, formulas=False, budget=0).finished


def test_definitions_that_double_at_each_level_are_left_to_numbers():
    lets = "".join(f"let a{n + 1} = a{n} * (1 + a{n})\n" for n in range(60))
    assert solve(load(SIS.replace("rate cure", "rate cure * a60") + "let a0 = I\n" + lets)) is None
