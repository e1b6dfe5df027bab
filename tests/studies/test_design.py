"""The design of wholesale prices, against fine sweeps."""

import numpy as np
import pytest
from helpers import REFERENCE

import maas_opt

SMALL = maas_opt.load_case("small")
BEFORE = REFERENCE["small, without MaaS"]


def gains_at(vary):
    table = maas_opt.sweep(SMALL, vary, certify=False).table
    gains = table[["profits.MoD", "profits.PT", "profits.MaaS", "traveller_welfare"]]
    return gains - [*BEFORE["profits"].values(), 0, BEFORE["traveller_welfare"]]


def around(design):
    steps = np.array([-0.01, 0, 0.01])
    return gains_at(
        {
            f"platforms.MaaS.wholesale.{n}": np.maximum(p + steps, 0)
            for n, p in design.wholesale.items()
        }
    )


def test_the_ranges_and_the_best_total_profit():
    design = maas_opt.design(SMALL, "total-profit", points=6, certify=False)
    assert design.pareto_range == pytest.approx((0.5593, 4.1613), abs=5e-5)
    assert design.operator_range == (design.pareto_range[0], 10)
    low, high = design.pareto_range
    prices = [low - 1e-3, *np.linspace(low + 1e-3, high - 1e-3, 12), high + 1e-3]
    gains = gains_at({"platforms.MaaS.wholesale": prices})
    assert list(gains.min(axis=1) >= 0) == [False, *[True] * 12, False]
    totals = around(design).iloc[:, :3].sum(axis=1)
    assert totals.idxmax() == 4
    assert design.value == pytest.approx(totals[4] + sum(BEFORE["profits"].values()))
    assert totals[4] > gains.iloc[:, :3].sum(axis=1).max()


def test_nash_bargaining_is_certified_and_beats_its_neighbours():
    design = maas_opt.design(SMALL, "nash-bargaining", interval=(0.8, 2), points=2)
    products = around(design).iloc[:, :3].prod(axis=1)
    assert (products.idxmax(), design.verdict, design.best.verdict) == (4, "nash", "nash")
    assert design.value == pytest.approx(products[4], rel=1e-5)


def test_social_welfare_within_the_pareto_range_leaves_nobody_worse_off():
    options = {"interval": (0, 2), "points": 3, "certify": False}
    free = maas_opt.design(SMALL, "social-welfare", **options)
    within = maas_opt.design(SMALL, "social-welfare", within_pareto=True, **options)
    assert min(free.gains.values()) < -10
    assert min(within.gains.values()) > -1e-3
    assert within.value < free.value
    assert all(price >= within.pareto_range[0] for price in within.wholesale.values())


def test_an_empty_range_is_said_to_be_empty():
    design = maas_opt.design(
        SMALL,
        interval=(0, 0.3),
        points=2,
        within_pareto=True,
        certify=False,
        models=["platform-budget"],
    )
    assert (design.pareto_range, design.wholesale, design.best) == (None, None, None)
    assert "the Pareto-improving range is empty between 0 and 0.3" in design.notes
    assert "platform-budget" in design.notes[0]


@pytest.mark.parametrize(
    ("case", "options", "message"),
    [
        ("two-peaks", {}, "has no platform"),
        ("small", {"objective": "total_profit"}, "did you mean 'total-profit'"),
        ("small", {"interval": (3, 1)}, "start < stop"),
    ],
)
def test_bad_requests(case, options, message):
    with pytest.raises(maas_opt.InputError, match=message):
        maas_opt.design(maas_opt.load_case(case), **options)
