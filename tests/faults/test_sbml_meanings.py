"""An imported SBML model has its file's unit of time, and its functions keep their precision."""

import warnings

import mpmath
import numpy as np
import pytest

import schisto

libsbml = pytest.importorskip("libsbml")

SMALL, LARGE = [1e-200, 1e-17, 1e-9, 1e-4, 0.5], [1.5, 2.5, 30, 700]
HUGE, NEAR_ONE = [*LARGE, 1e9, 1e17, 1e200], [1 - 1e-10]
ODD = {
    "sinh": SMALL + LARGE,
    "cosh": SMALL + LARGE,
    "tanh": SMALL + HUGE,
    "sech": SMALL + LARGE,
    "csch": SMALL + LARGE,
    "coth": SMALL + HUGE,
    "arcsinh": SMALL + HUGE,
    "arccsch": SMALL + HUGE,
    "arctanh": SMALL + NEAR_ONE,
    "arccoth": [1 + 1e-10, *HUGE],
    "arcsin": [*SMALL, *NEAR_ONE, 1],
    "arccos": [*SMALL, *NEAR_ONE, 1],
    "arctan": SMALL + HUGE,
    "arccot": SMALL + HUGE,
    "arcsec": HUGE,
    "arccsc": HUGE,
}
POINTS = {name: [*xs, *(-x for x in xs)] for name, xs in ODD.items()}
POINTS |= {"arccosh": [1, 1 + 1e-10, *HUGE], "arcsech": [*SMALL, *NEAR_ONE, 1]}


def imported(folder, body, level=2):
    space, version = ("level2/version4", 4) if level == 2 else ("level3/version2/core", 2)
    head = f'<sbml xmlns="http://www.sbml.org/sbml/{space}" level="{level}" version="{version}">'
    (folder / "m.xml").write_text(f'{head}\n<model id="m">{body}</model></sbml>')
    return schisto.from_sbml(folder / "m.xml")


def functions_of_x(names):
    """A parameter `x_NAME`, and a rule `y_NAME` for that function of it."""
    parameters, rules = "", ""
    for name in names:
        math = libsbml.writeMathMLToString(libsbml.parseL3Formula(f"{name}(x_{name})")).split("?>")[1]
        parameters += f'<parameter id="x_{name}" value="1"/><parameter id="y_{name}" constant="false"/>'
        rules += f'<assignmentRule variable="y_{name}">{math}</assignmentRule>'
    return f"<listOfParameters>{parameters}</listOfParameters><listOfRules>{rules}</listOfRules>"


def test_functions_are_accurate_near_0_and_1_and_for_large_arguments(tmp_path):
    points = {name: np.resize(xs, max(map(len, POINTS.values()))) for name, xs in POINTS.items()}
    results = imported(tmp_path, functions_of_x(POINTS)).run(
        set={f"x_{name}": xs for name, xs in points.items()}, outputs=[f"y_{name}" for name in POINTS], at=0
    )
    for name, xs in points.items():
        with mpmath.workdps(50):
            right = [float(getattr(mpmath, name.replace("arc", "a"))(x)) for x in xs]
        np.testing.assert_allclose(results[f"y_{name}"].values.ravel(), right, 1e-13, err_msg=name)


@pytest.mark.long
@pytest.mark.parametrize("name", ["sinh", "tanh", "arcsinh", "arctanh", "arcsin", "arctan"])
def test_slope_at_0_is_1(name, tmp_path, x64):
    import jax

    f = imported(tmp_path, functions_of_x([name])).function(f"y_{name}", wrt=[f"x_{name}"], at=0)
    assert jax.jacfwd(lambda x: f({f"x_{name}": x})[f"y_{name}"][0])(0.0) == pytest.approx(1, rel=1e-12)


def test_a_file_may_have_its_own_expm1(tmp_path):
    own = libsbml.writeMathMLToString(libsbml.parseL3Formula("lambda(x, 7)")).split("?>")[1]
    body = f'<listOfFunctionDefinitions><functionDefinition id="expm1">{own}</functionDefinition>'
    model = imported(tmp_path, f"{body}</listOfFunctionDefinitions>{functions_of_x(['sinh', 'expm1'])}")
    results = model.run(outputs=["y_sinh", "y_expm1"], at=0)
    assert (results.y_sinh.item(), results.y_expm1.item()) == (pytest.approx(np.sinh(1)), 7)


@pytest.mark.parametrize(
    ("level", "unit", "label", "warned"),
    [
        (2, None, "second", ""),
        (2, 'kind="second" multiplier="3600"', "hour", ""),
        (2, 'kind="second" scale="-3"', "day", "0.001 seconds"),
        (2, 'kind="dimensionless"', "day", ""),
        (3, None, "day", ""),
    ],
)
def test_unit_of_time(level, unit, label, warned, tmp_path):
    definition = f'<unitDefinition id="time"><listOfUnits><unit {unit}/></listOfUnits></unitDefinition>'
    body = f"<listOfUnitDefinitions>{definition}</listOfUnitDefinitions>" if unit else ""
    body += '<listOfParameters><parameter id="k" value="1" constant="true"/></listOfParameters>'
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert f"time {{ unit {label};" in imported(tmp_path, body, level).text
    assert [warned in each.message.diagnostic.message for each in caught] == [True] * bool(warned)
