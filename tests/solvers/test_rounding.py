"""`round_relaxed`, against enumeration."""

import itertools
import math

import numpy as np
import pytest
from plants import random_rules
from rule_support import obeys
from support import variation

from pyomo_tvint import ModelError, round_relaxed

LEVELS = [[0, 1], [-1, 0, 3], [(1, 0, 0), (0, 1, 0), (0, 0, 1)], [(0, 0), (1, 2), (2, 0)]]


def deviation(schedule, relaxed):
    return np.abs(np.cumsum(np.array(schedule) - relaxed, axis=0)).max()


@pytest.mark.parametrize("levels", LEVELS, ids=str)
@pytest.mark.parametrize("seed", range(12))
def test_the_least_deviation_and_then_the_least_variation(levels, seed):
    random = np.random.default_rng([seed, len(str(levels))])
    rules, cells = random_rules(random, levels), 9 if len(levels) == 2 else 6
    rules.pop("switch_cost", None)
    relaxed = random.dirichlet(np.full(len(levels), 0.7), cells) @ np.array(levels)
    if seed % 2:  # which makes many ties
        relaxed = np.round(relaxed * 2) / 2
    admitted = [
        u for u in itertools.product(levels, repeat=cells) if obeys(u, [1] * cells, **rules)
    ]
    if not admitted:
        with pytest.raises(ModelError, match="no schedule obeys"):
            round_relaxed(relaxed, levels, **rules)
        return
    found = round_relaxed(relaxed, levels, **rules)
    assert (found.shape, found.dtype.kind) == (relaxed.shape, "i")
    least = min(deviation(u, relaxed) for u in admitted)
    closest = [u for u in admitted if deviation(u, relaxed) <= least + 1e-12]
    schedule = tuple(tuple(row) if np.ndim(row) else row for row in found.tolist())
    assert schedule in closest
    previous = rules.get("previous")
    assert variation(schedule, 1, previous) == min(variation(u, 1, previous) for u in closest)


def test_a_long_horizon_keeps_the_guarantee_of_sum_up_rounding():
    relaxed = 0.5 + 0.5 * np.sin(np.arange(50_000) / 70)
    assert deviation(round_relaxed(relaxed, [0, 1]), relaxed) <= 0.5 + 1e-9


def test_values_beyond_the_levels_and_a_single_level():
    assert round_relaxed([1.2, 7, -0.1], [0, 1]).tolist() == [1, 1, 1]
    assert round_relaxed([0.2, 0.4], [3]).tolist() == [3, 3]


def test_rules_that_nothing_obeys():
    with pytest.raises(ModelError, match=r"no schedule obeys.*max_dwell"):
        round_relaxed([0.5] * 4, [0, 1], max_dwell=1, max_switches=1)


@pytest.mark.parametrize(
    ("relaxed", "keywords", "message"),
    [
        ([], {}, "relaxed must have the shape"),
        (0.5, {}, "relaxed must have the shape"),
        ([[0.5, 0.5]], {}, r"shape \(cells\)"),
        ([0.5, 0.5], {"levels": [(0, 1), (1, 0)]}, r"shape \(cells, 2\)"),
        ([0.5, math.nan], {}, r"relaxed\[1\] is NaN"),
        ([math.inf], {}, r"relaxed\[0\] is NaN or infinite"),
        (["0.5"], {}, "must be a number"),
        ([0.5], {"levels": [0, 0.5]}, "levels"),
        ([0.5], {"min_dwell": -1}, "min_dwell"),
        ([0.5], {"previous": 2}, "previous"),
        ([0.5], {"switch_window": 2}, "max_switches"),
    ],
)
def test_bad_input(relaxed, keywords, message):
    with pytest.raises(ModelError, match=f"round_relaxed.*{message}"):
        round_relaxed(relaxed, **{"levels": [0, 1]} | keywords)


def test_an_unknown_rule():
    with pytest.raises(TypeError, match="no rule 'min_up'"):
        round_relaxed([0.5], [0, 1], min_up=2)
