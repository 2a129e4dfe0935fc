"""`solve_subproblem`: its one-call solvers, and how it reads its arguments."""

import datetime
import itertools
import math
import tracemalloc
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest

from pyomo_tvint import solve_subproblem
from pyomo_tvint.errors import MemoryLimitError
from pyomo_tvint.subproblem.arguments import MAX_LEVELS, integer_levels
from pyomo_tvint.subproblem.dp.line import Line, solve_at_once

GOOD = {"cost": [-1, -3, 2], "current": [0, 0, 1], "levels": [0, 1], "beta": 0, "budget": 1}
PLAIN = GOOD | {"cost": np.array([-1.0, -3, 2]), "current": np.array([0, 0, 1]), "beta": 0.0}


def textbook_optimum(cost, current, levels, beta, budget):
    later, jump = np.zeros((len(levels), budget + 1)), beta * np.abs(levels[:, None] - levels)
    for slope, centre in zip(cost[::-1], current[::-1], strict=True):
        left = np.arange(budget + 1) - np.abs(levels - centre)[:, None]
        taking = np.where(left < 0, np.inf, np.take_along_axis(later, left.clip(0), 1))
        taking += slope * (levels - centre)[:, None]
        later = (jump[:, :, None] + taking).min(axis=1)
    return taking[:, budget].min()


@pytest.mark.parametrize("levels", [[0, 1], [-3, -1], [0, 1, 2], [-2, 0, 3], [0, 1, 2, 4]])
def test_one_call_solvers_equal_the_textbook_recursion(levels):
    random, levels, at_once = np.random.default_rng(len(levels)), np.array(levels), 0
    line = Line.of(levels)
    for budget in [0, 1, 2, 7, 8, 9, 16, 17, 23, 24, 33, 64, 65, 150] * 6:
        cells = random.choice([1, 2, 9, 70, 250])
        current = random.choice(levels, cells).repeat(random.choice([1, 12]))[:cells]
        noise = random.normal(size=cells)
        cost = random.choice([noise, noise.round(), np.cumsum(noise) / 5])
        beta, radius = random.choice([0, 0.05, 1.0]), budget * line.unit
        u = solve_subproblem(cost, current, levels, beta, radius)
        assert np.isin(u, levels).all()
        assert np.abs(u - current).sum() <= radius
        optimum = textbook_optimum(cost, current, levels, beta, radius)
        found = cost @ (u - current) + beta * np.abs(np.diff(u)).sum()
        assert found == pytest.approx(optimum, abs=1e-10)
        at_once += solve_at_once(cost, 1.0 * current, line, 1e9, beta, budget, 1e9) is not None
    assert at_once > 65


@pytest.mark.parametrize(
    "change",
    [
        {"cost": np.array([-1, -3, 2], np.float32)},
        {"cost": np.array([2.0, 0, -3, 0, -1])[::-2]},
        {"cost": np.array([-1, -3, 2], ">f8")},
        {"cost": np.broadcast_to([-1.0, -3, 2], 3)},
        {"cost": [Fraction(-1), Decimal(-3), 2]},
        {"cost": np.ma.array([-1, -3, 2], mask=False)},
        {"current": [False, False, True]},
        {"current": np.array([0, 0, 1], np.uint8)},
        {"levels": {1, 0}},
        {"levels": (True, False)},
        {"levels": np.array([1.0, 0.0])},
        {"levels": range(2)},
        {"beta": Fraction(1, 10)},
        {"beta": np.array(0.1)},
        {"budget": np.uint8(1)},
        {"budget": 1.9},
        {"memory_limit": 10**400},
    ],
    ids=str,
)
@pytest.mark.parametrize("good", [GOOD, PLAIN], ids=["lists", "arrays"])
def test_other_types_of_the_same_numbers_are_understood(change, good):
    assert solve_subproblem(**good | change).tolist() == [0, 1, 1]


@pytest.mark.parametrize(
    "change",
    [
        {"cost": ["-1", "-3", "2"]},
        {"cost": "123"},
        {"cost": [1, None, 2]},
        {"cost": [1, [2, 3], 4]},
        {"cost": np.array([1, 2j, 3])},
        {"cost": np.array([1, 2, 3], "m8[ns]")},
        {"cost": np.array([1, 2, 3], "M8[D]")},
        {"cost": [datetime.timedelta(1)] * 3},
        {"cost": np.ma.array([1, 2, 3], mask=[0, 1, 0])},
        {"cost": {0: 1, 1: 2, 2: 3}},
        {"cost": [1, math.inf, 2]},
        {"cost": [-1e308, -1e308, 1e308]},
        {"current": [0, math.nan, 1]},
        {"current": [0, 1 - 1e-12, 1]},
        {"cost": np.array([1, math.nan, 2])},
        {"cost": np.zeros(4)},
        {"current": np.array([0, 2**40, 1])},
        {"current": np.array([0, 0.5, 1])},
        {"beta": -1.0},
        {"beta": math.nan},
        {"budget": -1},
        {"current": ["0", "0", "1"]},
        {"levels": ["0", "1"]},
        {"levels": b"\x00\x01"},
        {"levels": [0j, 1 + 0j]},
        {"levels": [[0], [1]]},
        {"levels": np.array([0, 1], "m8[ns]")},
        {"levels": np.ma.array([0, 1, 2], mask=[0, 0, 1])},
        {"levels": [0, 1, 2**53 + 1]},
        {"levels": [0, 1, 1e30]},
        {"levels": 2},
        {"beta": "1"},
        {"beta": math.inf},
        {"beta": np.complex128(1)},
        {"beta": [1, 2]},
        {"beta": None},
        {"budget": math.nan},
        {"budget": np.timedelta64(1, "ns")},
        {"budget": datetime.timedelta(1)},
        {"budget": np.ma.masked},
        {"memory_limit": math.nan},
        {"memory_limit": "1GB"},
        {"backend": ["dp"]},
    ],
    ids=str,
)
@pytest.mark.parametrize("levels", [[0, 1], [0, 1, 2]])
@pytest.mark.parametrize("good", [GOOD, PLAIN], ids=["lists", "arrays"])
def test_what_is_not_a_plain_number_is_refused_by_name(change, levels, good):
    solve_subproblem(**good)  # equal levels of another type must not be taken for these
    (name,) = change
    with pytest.raises(ValueError, match=f"^{name}"):
        solve_subproblem(**good | {"levels": levels} | change)


def test_a_quantity_with_units_is_refused():
    class Quantity(np.ndarray):
        units = "kW"

    for name in GOOD:
        with pytest.raises(ValueError, match=f"^{name}"):
            solve_subproblem(**PLAIN | {name: np.array(PLAIN[name]).view(Quantity)})


def test_a_series_is_read_in_the_order_of_its_labels_or_refused():
    pandas = pytest.importorskip("pandas")
    hours = pandas.date_range("2030-01-01", periods=3, freq="h")
    cost, current = pandas.Series(GOOD["cost"], hours), pandas.Series(GOOD["current"], hours)
    for centre in (current, current.reset_index(drop=True), current.astype("Int64")):
        assert solve_subproblem(cost, centre, [0, 1], 0, 1).tolist() == [0, 1, 1]
    with pytest.raises(ValueError, match="index of cost"):
        solve_subproblem(cost.sort_values(), GOOD["current"], [0, 1], 0, 1)
    with pytest.raises(ValueError, match="different indices"):
        solve_subproblem(cost, current.shift(1, freq="h"), [0, 1], 0, 1)
    with pytest.raises(ValueError, match=r"cost\[1\]"):
        solve_subproblem(pandas.Series([1, pandas.NA, 2], dtype="Float64"), current, [0, 1], 0, 1)
    with pytest.raises(ValueError, match=r"cost\[0\]"):
        solve_subproblem(pandas.Series(hours), current, [0, 1], 0, 1)


def test_too_many_levels_are_refused_before_their_tables_are_made():
    assert len(integer_levels(range(MAX_LEVELS))) == MAX_LEVELS
    tracemalloc.start()
    for levels in (range(MAX_LEVELS + 1), range(10**12), itertools.count()):
        with pytest.raises(ValueError, match="levels has more than 4,096"):
            solve_subproblem(**GOOD | {"levels": levels})
    with pytest.raises(MemoryLimitError):
        solve_subproblem(**GOOD | {"levels": range(3000)}, memory_limit=50)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 2e6


def test_levels_whose_steps_would_overflow_are_refused():
    with pytest.raises(ValueError, match="too many steps apart"):
        solve_subproblem(-np.ones(2048), np.zeros(2048), [0, 1, 2**53], 0, 100)
