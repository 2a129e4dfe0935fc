"""Data that could be taken for something else is refused, or gets a warning that locates it."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import solve

from pyomo_tvint import ModelError, TVControl, minimize


@pytest.mark.parametrize(
    ("cells", "keywords"),
    [
        (3, lambda m: {"switch_cost": {(0, 1): m.by_time}}),
        (3, lambda m: {"beta": m.by_time}),
        (2, lambda m: {"beta": 0, "min_dwell": m.by_time}),
        (3, lambda m: {"beta": 0, "min_dwell": {1: m.by_time}}),
        (3, lambda m: {"beta": m.by_both}),
        (6, lambda m: {"beta": dict.fromkeys(m.t, 1)}),
        (6, lambda m: {"beta": pd.Series(np.ones(6))}),
        (6, lambda m: {"beta": m.by_same_labels}),
    ],
)
@pytest.mark.parametrize("members", [(), ([0, 1, 2],)])
def test_data_by_time_is_refused(cells, keywords, members):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, cells - 1)
    m.by_time, m.by_both = pyo.Param(m.t, default=1), pyo.Param([0, 1, 2], m.t, default=1)
    m.by_same_labels = pyo.Param(range(cells), initialize=1)
    with pytest.raises(ModelError, match="is indexed by time"):
        m.unit = TVControl(*members, time=m.t, levels=[0, 1], **keywords(m))
    assert m.component("unit") is None


def test_data_by_member_or_level_may_have_the_labels_of_the_periods():
    m = pyo.ConcreteModel()
    m.cost = pyo.Param([0, 1, 2], initialize={0: 5, 1: 6, 2: 7})
    m.units = TVControl([0, 1, 2], time=range(3), levels=[0, 1], beta=m.cost)
    m.one = TVControl(time=range(2), levels=[0, 1], beta=0, min_dwell={0: 1, 1: 2})
    assert [unit.beta for unit in m.units.values()] == [5, 6, 7]
    assert m.one.min_dwell == {0: 1, 1: 2}


def test_each_entry_of_a_table_may_be_a_rule():
    m = pyo.ConcreteModel()
    costs = {(0, 1): lambda m, name: 3 + (name == "b"), (1, 0): {"a": 1, "b": 2}}
    dwell = {1: lambda m, name: 2 + (name == "b"), 0: 1}
    m.unit = TVControl(["a", "b"], time=range(4), levels=[0, 1], switch_cost=costs, min_dwell=dwell)
    m.one = TVControl(time=range(4), levels=[0, 1], beta=0, max_dwell={1: lambda m: 3})
    assert m.unit["b"].switch_cost == {(0, 1): 4, (1, 0): 2}
    assert [unit.min_dwell[1] for unit in m.unit.values()] == [2, 3]
    assert m.one.max_dwell == {1: 3}


HOURS = pd.date_range("2026-01-01", periods=14, freq="h")


@pytest.mark.parametrize("missing", [[5, 6], [1], [2], [11], [12], [4, 6], [3, 9]])
def test_a_gap_in_time_is_named_once(missing, caplog):
    m, stamps = pyo.ConcreteModel(), HOURS.delete(missing)
    m.t = pyo.Set(initialize=list(stamps))
    m.units = TVControl(["a", "b"], time=m.t, levels=[0, 1], beta=1)
    minimize(lambda u: (0.0, 0 * u), pd.Series(0, stamps), [0, 1], 1)
    assert len(caplog.messages) == 2
    assert all(f"from {HOURS[missing[0] - 1]} to" in message for message in caplog.messages)


@pytest.mark.parametrize(
    "stamps",
    [
        HOURS[:6].append(HOURS[6::2]),
        HOURS[:6:2].append(HOURS[6:]),
        HOURS[[0, 1, 2, 3, 5, 7]],
        HOURS[[0, 1, 2, 4, 7, 13]],
        pd.date_range("2026-01-01", periods=14, freq="MS"),
        pd.date_range("2026-01-01", periods=30, freq="B"),
        pd.date_range("2026-10-20", periods=14, freq="D", tz="Europe/Berlin"),
    ],
)
def test_steps_that_change_on_purpose_get_no_warning(stamps, caplog):
    pyo.ConcreteModel().unit = TVControl(time=stamps, levels=[0, 1], beta=1)
    assert not caplog.messages


@pytest.mark.parametrize(
    ("term", "named"),
    [
        (lambda m, data, t: data[t] * m.c.u[t], r"c\.u\[37\]"),
        (lambda m, data, t: (m.c.u[t] - data[t]) ** 2, r"c\.u\[37\]"),
        (lambda m, data, t: data[t] * (1 + 2 * m.c.u[t]), r"c\.u\[37\]"),
        (lambda m, data, t: m.c.u[t] + m.price[t], r"NaN\. .*price\[37\]"),
    ],
)
def test_a_nan_is_located(term, named):
    m, data = pyo.ConcreteModel(), [math.nan if t == 37 else 2.0 for t in range(48)]
    m.price = pyo.Param(range(48), initialize=dict(enumerate(data)))
    m.c = TVControl(time=range(48), levels=[0, 1], beta=0.1)
    m.cost = pyo.Objective(expr=sum(term(m, data, t) for t in range(48)) + m.c.penalty)
    with pytest.raises(ModelError, match=f"cost has a number that is .*{named}"):
        solve(m)
