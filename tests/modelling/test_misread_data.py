"""Data that could be taken for something else is refused, or gets a warning that locates it."""

import datetime
import io
import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from support import solve

from pyomo_tvint import ModelError, TVControl, minimize, to_frame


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


def read(rows, **keywords):
    text = "\n".join(["time,price", *(f"{label},1" if label else "," for label in rows)])
    return pd.read_csv(io.StringIO(text), index_col=0, parse_dates=True, **keywords).index


STAMPS = [f"2026-01-13 0{hour}:00" for hour in range(4)]


@pytest.mark.filterwarnings("ignore:.*(format|mixed time zones)")
@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (lambda: read([*STAMPS, "", ""]), "2 missing labels.*position 4. Empty rows"),
        (lambda: read(["", *STAMPS]), "a missing label.*position 0"),
        (lambda: pd.MultiIndex.from_tuples([(1, 1), (1, None)]), "a missing label"),
        (lambda: read([*STAMPS, "Total"]), "'Total' is no time"),
        (lambda: read(["12.01.2026 23:00", "13.01.2026 00:00"]), r"text.*dayfirst=True\)"),
        (lambda: ["2026-03-29 01:00+01:00", "2026-03-29 03:00+02:00"], r"text.*utc=True\)"),
        (lambda: STAMPS, r"text, such as '2026-01-13 00:00'.*to_datetime\(index\)"),
        (lambda: 46034 + np.arange(4) / 24, "spreadsheet's dates"),
        (lambda: list(HOURS.time), "times of day"),
        (lambda: [*HOURS, "Total"], "other labels, such as 'Total'"),
        (lambda: HOURS[[9, 10, 10]], r"twice\. Drop the row that is repeated\.$"),
        (lambda: pd.to_datetime(["2026-12-01 23:00", "2026-01-13 00:00"]), "dayfirst"),
        (lambda: HOURS[::-1], "Sort it"),
    ],
)
def test_labels_that_are_no_timestamps_are_named(labels, cause):
    with pytest.raises(ModelError, match=cause):
        pyo.ConcreteModel().c = TVControl(
            time=labels(), levels=[0, 1], beta=1, min_dwell=pd.Timedelta("2h")
        )


def test_days_that_were_read_as_months_get_a_warning(caplog):
    hours = pd.date_range("2026-02-01", periods=5 * 24, freq="h")
    misread = pd.to_datetime(hours.strftime("%d/%m/%Y %H:%M"))
    pyo.ConcreteModel().c = TVControl(time=misread, levels=[0, 1], beta=1)
    assert "dayfirst=True" in caplog.text


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"beta": "400,5"}, "text '400,5'.*decimal=','"),
        ({"beta": {"a": "1.200,5", "b": 1}}, "decimal=','"),
        ({"beta": "400"}, "whole column as text"),
        ({"beta": 1, "max_switches": "n/a"}, "text 'n/a'. Correct that cell"),
        ({"beta": 1, "previous": "on"}, "previous must be a number, not the text 'on'"),
        ({"beta": 1, "min_dwell": "2,5"}, "decimal=','"),
        ({"beta": 1, "min_dwell": "4h"}, "text '4h'.*to_timedelta"),
        ({"beta": 1, "min_dwell": datetime.time(4)}, "to_timedelta"),
        ({"beta": 1, "min_dwell": pd.NaT}, "empty cell"),
        ({"beta": pd.Series({"a": 1, "b": math.nan})}, "empty cell"),
        ({"beta": pd.Series([1, 2, math.nan], ["a", "b", None])}, "Empty rows"),
        ({"beta": np.ones(14)}, r"started\(t\)"),
        ({"switch_cost": {(0, 1): [1.0] * 14}}, r"started\(t\)"),
        ({"switch_cost": {(0, 1): pd.Series(1.0, HOURS[:5])}}, r"indexed by time.*started\(t\)"),
        ({"switch_cost": {(0, 1): lambda m, unit, t: 1}}, r"no time.*started\(t\)"),
        ({"beta": 1, "max_starts": pd.Series(1, HOURS)}, "as a constraint"),
    ],
)
def test_values_that_are_no_numbers_are_named(keywords, cause):
    with pytest.raises(ModelError, match=cause):
        pyo.ConcreteModel().c = TVControl(["a", "b"], time=HOURS, levels=[0, 1], **keywords)


def test_an_empty_row_among_the_units_and_text_in_a_param():
    m = pyo.ConcreteModel()
    with pytest.raises(ModelError, match="index has a missing label"):
        m.c = TVControl(pd.Index(["a", None]), time=range(3), levels=[0, 1], beta=1)
    m.c = TVControl(time=range(3), levels=[0, 1], beta=1)
    m.price = pyo.Param(initialize="41,3", mutable=True, within=pyo.Any)
    m.cost = pyo.Objective(expr=m.price * m.c.u[0] + m.c.penalty)
    with pytest.raises(ModelError, match=r"price has no numeric value.*decimal=','"):
        solve(m)


@pytest.mark.parametrize("origin", [pd.Timestamp("2026-03-29", tz="CET"), pd.Timedelta(0)])
def test_intervals_take_a_timedelta(origin, caplog):
    periods = pd.IntervalIndex.from_breaks(origin + pd.to_timedelta([0, 1, 2, 6, 7, 10], "h"))
    m = pyo.ConcreteModel()
    m.c = TVControl(time=periods, levels=[0, 1], beta=0, max_dwell={1: pd.Timedelta("2h")})
    m.cost = pyo.Objective(expr=-sum(m.c.u[:]) + m.c.penalty)
    solve(m)
    assert to_frame(m).c.equals(pd.Series([1, 1, 0, 1, 0], periods)) and not caplog.messages


@pytest.mark.parametrize(
    "index",
    [
        pd.MultiIndex.from_product([[2030, 2040], [1, 2]], names=["year", "day"]),
        HOURS.rename("hour"),
    ],
)
def test_the_frame_keeps_the_names_of_the_index(index):
    m = pyo.ConcreteModel()
    m.c = TVControl(["a", "b"], time=index, levels=[0, 1], beta=1)
    assert to_frame(m.clone()).index.names == index.names and to_frame(m).index.equals(index)


def test_members_keep_the_order_of_a_pandas_index():
    m, names = pyo.ConcreteModel(), pd.Index(list("turbines"))
    m.c = TVControl(names, time=range(3), levels=[0, 1], beta=1)
    assert list(m.c) == list(names)
