"""Huffman (1972) against its printed tables, and against values from separately written equations."""

from pathlib import Path

import pandas
import pytest
import sympy

import schisto

PRINTED = pandas.read_csv(Path(__file__).parent / "data" / "huffman_tables.csv")


@pytest.fixture(scope="module")
def model():
    return schisto.load("huffman")


@pytest.fixture(scope="module")
def results(model):
    return model.run(scenario="all")


@pytest.fixture(scope="module")
def beside(results):
    ours = results.to_dataframe().reset_index().rename(columns={"time": "year"})
    return PRINTED.astype({"year": float}).merge(ours, on=["scenario", "year"], suffixes=("_printed", ""))


def test_all_printed_values_reproduce_but_two_misprints(beside):
    rows = beside[beside.year > 0]
    assert 2 * len(rows) == 520
    misses = {
        (row["table"], row["year"], name, row[f"{name}_printed"]): row[name]
        for row in rows.to_dict("records")
        for name in ("infected", "cercariae")
        if not abs(row[name] - row[f"{name}_printed"]) <= 1.5
    }
    assert misses == pytest.approx({(6, 7, "cercariae", 6559): 6759, (10, 6, "cercariae", 153): 135}, abs=1.5)


def test_the_printed_low_costs_that_reproduce(beside):
    rows = beside[(beside.table == 6) | (beside.table.between(7, 13) & (beside.year == 1))]
    assert len(rows) == 21 + 7
    assert list(rows.cost_low / 1000) == pytest.approx(list(rows.cost_low_k), abs=1.5)


@pytest.mark.parametrize(
    ("scenario", "expected"),
    [
        ("baseline", [30500, 10000, 0, 0]),
        ("treatment", [792.947, 6757.161, 1132472, 3125719]),
        ("treatment_snails", [46.26513, 238.1471, 1430646, 3079462]),
        ("all_four", [1.437785, 39.57351, 2089845, 3831552]),
        ("rats_999", [40252.00, 4739.139, 0, 0]),
    ],
)
def test_year_20(results, scenario, expected):
    last = results.sel(scenario=scenario, time=20)
    found = [last[name].item() for name in ("infected", "cercariae", "cost_low", "cost_high")]
    assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("hold", "expected"),
    [
        (False, {"F1": 155568.103, "F12": 122253.638, "F14": -472.700603, "treat.coverage": -1114.86834}),
        (True, {"F1": -5004.96299, "F12": 0, "F14": 51.4829257, "treat.coverage": -1114.86834}),
    ],
)
def test_gradients(model, hold, expected):
    found = model.sensitivity("infected", at=20, scenario="treatment", hold=hold)
    assert {name: found["gradient"].sel(parameter=name).item() for name in expected} == pytest.approx(
        expected, rel=1e-6
    )
    assert ("are held" if hold else "are solved again") in found.attrs["notes"]
    assert ("F18" in found["parameter"].values) == hold


def test_the_derived_relations_are_the_papers(model):
    P1, P2, P3, P4, P5, P6, P7, P8, P9, P10 = sympy.symbols("P1:11")
    F1, F8, F12, F14, F15, F17, F18, F22, F23 = sympy.symbols("F1 F8 F12 F14 F15 F17 F18 F22 F23")
    D, E, losses = P2 + P3 + P9 + P10, P1 * P3 - P2 * P4, F1 * (P3 + P4) + F12 * P4
    papers = {
        "F3": ((P2 + P3) * losses / E, 0.05099993333),
        "F5": (P4 * (F1 * (P1 + P2 + P3 + P4) + F12 * (P1 + P4)) / E, 0.1989997333),
        "F6": (losses * D / (P2**2 * P8), 3.793383471e-4),
        "F16": ((P5 - F14 * P3 - F15 * P4) / P10, 0.03180048077),
        "F19": (F17 * P7 / (P5 * P6), 4.144442815e-6),
        "F21": (P8 / P7, 0.01768912773),
        "F24": (F22 * P10 * D / (P8 * P9**2), 1.7307e-4),
    }
    totals = dict(zip(sympy.symbols("people snails rats"), (P1 + P2 + P3 + P4, P6 + P7, P9 + P10), strict=True))
    solved = model.solve()
    assert set(solved.formulas) == set(papers)
    for name, (formula, value) in papers.items():
        ours = solved.formulas[name].subs({F8: 0, F18: F17, F23: F22})
        assert sympy.cancel(ours.subs(totals) - formula) == 0, name
        assert sympy.count_ops(ours) <= sympy.count_ops(formula) + 3, name
        assert solved.values[name] == pytest.approx(value, rel=1e-9), name
