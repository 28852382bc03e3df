"""Net benefit, the probability of being best, EVPI and `discount_from`, against closed forms."""

import csv
import io

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import schisto

GAMBLE = """
time { unit year; step 1; until 1; scheme euler }
param gain = 10 ~ normal(10, 4)
param relief = 0
every 1 year { cost 30 }
output burden = integral(100 - relief)
control treat { set relief = gain; cost 400..600 once }
scenario treated = treat
scenario twin = treat
"""


def test_a_normal_gain_has_the_closed_forms():
    count = 100_000
    gains = stats.norm.ppf((np.arange(count) + 0.5) / count, 10, 4)
    found = schisto.loads(GAMBLE).compare("burden", set={"gain": gains}, willingness=(0, 100, 5))
    price = found.willingness.values[1:]
    mean, sd = 10 * price - 500, 4 * price
    z = np.abs(mean) / sd
    assert found.net_benefit.values[1:] == approx(np.column_stack([0 * mean, mean, mean]), abs=1e-8)
    wins = stats.norm.cdf(mean / sd)  # which the twins share
    assert found.probability_best.values[1:] == approx(np.column_stack([1 - wins, wins / 2, wins / 2]), abs=1e-4)
    assert found.evpi.values[1:] == approx(sd * (stats.norm.pdf(z) - z * stats.norm.sf(z)), 1e-3)
    assert (found.probability_best.values[0].tolist(), found.evpi[0]) == ([1, 0, 0], 0)
    curves = schisto.plot(found).axes[0].lines
    assert [line.get_ydata().tolist() for line in curves] == found.probability_best.values.T.tolist()


def test_the_command_has_a_row_for_each_price_and_scenario(cli, tmp_path):
    (tmp_path / "m.schisto").write_text(GAMBLE)
    line = f"compare {tmp_path}/m.schisto --of burden --scenario treated --format csv --willingness"
    assert list(csv.reader(io.StringIO(cli(f"{line} 40..60:2").out))) == [
        ["willingness", "scenario", "net_benefit", "probability_best", "evpi"],
        ["40", "baseline", "0", "1", "0"],
        ["40", "treated", "-100", "0", "0"],
        ["60", "baseline", "0", "0", "0"],
        ["60", "treated", "100", "1", "0"],
    ]
    for wrong in ("50", "0..50", "50..0:3", "0..50:0", "a..b:3"):
        assert cli(f"{line} {wrong}").err.startswith("error[")


@pytest.mark.parametrize(
    ("scheme", "rate", "reads_cost"),
    [("euler", 0.1, False), ("euler", 0, False), ("ode", 0.1, False), ("ode", 0.1, True)],
)
def test_only_what_accrues_from_a_time_counts(scheme, rate, reads_cost):
    m = schisto.loads(f"""
        time {{ unit year; step 1; from 2020; until 2030; scheme {scheme} }}
        param ill = 8
        state x = 0
        change x = {"cost" if reads_cost else 0}
        output burden = integral(ill)
        control treat {{ set ill = 3; cost 1000 once; cost 20 per year; every 2 years {{ cost 100 }} }}
        scenario treated = treat
    """)
    found = m.compare("burden", discount=rate, discount_from=2026)
    years = np.sum((1 + rate) ** -np.arange(4.0)) if scheme == "euler" else (1 - 1.1**-4) / np.log(1.1)
    assert found.value.values == approx([8 * years, 3 * years], 1e-7)
    assert found.cost.values == approx([0, 20 * years + 100 + 100 / (1 + rate) ** 2], 1e-7)
    for wrong in (6, 2030):
        with pytest.raises(schisto.ModelError, match="E1204"):
            m.compare("burden", discount_from=wrong)
