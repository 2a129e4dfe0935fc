"""Windows, inputs, carpets and balances show the numbers that they stand for."""

import datetime

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import dates, pyplot
from support import snapshot, tracking

from pyomo_tvint import TVControl, plot

HOURS = pd.date_range("2026-03-28", periods=72, freq="h", tz="Europe/Berlin")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def pump(time, schedule=None):
    m = pyo.ConcreteModel()
    m.pump = TVControl(time=time, levels=[0, 1], beta=0)
    m.pump.set_trajectory(np.arange(len(time)) % 2 if schedule is None else schedule)
    m.level = pyo.Var(m.pump.time, initialize=dict(zip(time, range(len(time)), strict=True)))
    return m


def panel(figure, name):
    (found,) = (each for each in figure.axes if each.get_ylabel().partition("\n")[0] == name)
    return found


def bands(axes):
    """The height of each band, or the values of each line of steps."""
    found = {}
    for patch in axes.patches:
        values, _, base = patch.get_data()
        name = patch.get_label().lstrip("_")
        found[name] = found.get(name, 0) + values - (0 if base is None else base)
    return {name: pytest.approx(values.tolist(), nan_ok=True) for name, values in found.items()}


@pytest.mark.parametrize(
    ("time", "start", "end", "cells"),
    [
        (HOURS, "2026-03-29", "2026-03-29", range(24, 47)),
        (HOURS, datetime.date(2026, 3, 29), datetime.date(2026, 3, 29), range(24, 47)),
        (HOURS, HOURS[3].tz_convert("UTC"), "2026-03-28 05:00", range(3, 6)),
        (HOURS.tz_localize(None), None, "2026-03-28T02:30", range(3)),
        (HOURS, "2026-03-30 22:00", "2027", range(69, 72)),
        (range(10, 20), 12, 14, range(2, 5)),
        (list("abcdef"), "e", None, range(4, 6)),
    ],
)
def test_a_window_includes_both_of_its_labels(time, start, end, cells):
    figure = plot(pump(time), start, end)
    assert panel(figure, "level").lines[0].get_ydata().tolist() == list(cells)
    steps = figure.axes[0].lines[0]
    assert steps.get_ydata()[:-1].tolist() == [cell % 2 for cell in cells]
    assert figure.axes[0].get_xlim() == tuple(steps.get_xdata()[[0, -1]])


def test_a_window_in_continuous_time():
    m = tracking()
    low, high = m.t.at(3), m.t.at(6)
    for axes in plot(m, start=low, end=high).axes:
        assert all(low <= x <= high for x in axes.lines[0].get_xdata())


@pytest.mark.parametrize(
    ("keywords", "complaint"),
    [
        ({"start": "13.01.2026"}, "no label of time"),
        ({"start": 5}, "no label of time"),
        ({"start": HOURS[5], "end": HOURS[4]}, "leave nothing"),
        ({"end": "2025"}, "leave nothing"),
        ({"data": {"price": [1, 2]}}, "each of the 72 cells"),
        ({"data": pd.Series(1, HOURS + pd.Timedelta("99D"))}, "no label within"),
        ({"data": pd.Series("41,3", HOURS)}, "decimal"),
    ],
)
def test_what_cannot_be_drawn_is_refused(keywords, complaint):
    with pytest.raises(ValueError, match=complaint):
        plot(pump(HOURS), **keywords)


def test_inputs_lie_at_their_labels():
    m, price = pump(HOURS), pd.Series(np.arange(72.0), HOURS, name="price")
    m.price = pyo.Param(HOURS, initialize=price.to_dict(), mutable=True)
    frame = price.to_frame().assign(note="text")
    columns = price.to_numpy(), price.to_dict(), m.price, price.tz_localize(None)
    for data in (price[::-1], frame, m.price, *({"price": column} for column in columns)):
        line = panel(plot(m, end=HOURS[30], data=data), "price").lines[0]
        assert line.get_xdata() == pytest.approx(dates.date2num(HOURS[:31]), abs=1e-6, rel=0)
        assert line.get_ydata().tolist() == list(range(31))
    line = panel(plot(pump(range(1, 73)), data=price), "price").lines[0]
    assert line.get_xydata()[5].tolist() == [6, 5]


def test_a_year_is_a_carpet_by_the_clock_on_the_wall():
    year = pd.date_range("2026-01-01", periods=8760, freq="h", tz="Europe/Berlin")
    m = pump(year, (year.hour == 7) * 1)
    figure = plot(m, data=pd.Series(year.hour, year))
    for axes, day in zip(figure.axes, (np.arange(24) == 7, np.arange(24)), strict=False):
        carpet = axes.images[0].get_array()
        assert carpet.shape == (24, 365) and np.all(day[3:] == carpet[3:].T)
    assert panel(figure, "level").lines[0].get_ydata()[:2].tolist() == [11.5, 35.5]
    assert not plot(m, "2026-07-01", "2026-07-07").axes[0].images


@pytest.mark.parametrize("day", [24, 96])
def test_numbered_periods_are_folded_as_they_repeat(day):
    schedule = np.tile(np.arange(day) < 5, 60) * 1
    carpet = plot(pump(range(60 * day), schedule)).axes[0].images[0].get_array()
    assert np.array_equal(carpet.T.ravel(), schedule) and len(carpet) == day


@pytest.mark.parametrize("is_list", [False, True])
def test_flows_are_stacked_against_their_demand(is_list):
    m, demand = pump(range(4)), [1, 3, 2, 2]
    m.boiler = pyo.Var(range(4), initialize=dict(enumerate([2, 0, 1, 1])))
    m.store = pyo.Var(range(5), initialize=dict(enumerate([5, 5.5, 5, 4.5, 5])))
    m.store[0].fix(), m.pump.u[1].fix()

    def balance(m, t):
        return m.store[t + 1] == m.store[t] + 0.5 * (2 * m.pump.u[t] + m.boiler[t] - demand[t])

    m.heat = pyo.ConstraintList() if is_list else pyo.Constraint(range(4), rule=balance)
    for t in range(4 * is_list):
        m.heat.add(balance(m, t))
    m.most = pyo.Constraint(range(4), rule=lambda m, t: m.boiler[t] <= 9 * (1 - m.pump.u[t]) + 1)
    before, figure = snapshot(m), plot(m)
    assert bands(panel(figure, "heat")) == {
        "2 pump": [0, 2, 0, 2],
        "boiler": [2, 0, 1, 1],
        "from and to store": [-1, 1, 1, -1],
        "demand": demand,
    }
    assert [axes.get_ylabel() for axes in figure.axes] == ["control", "heat", "store", "level"]
    assert snapshot(m) == before and m.store[0].fixed and m.pump.u[1].fixed


@pytest.mark.parametrize("form", ["row", "variable", "none"])
def test_thirty_units_show_their_total_and_its_limit(form):
    m, time, schedules = pyo.ConcreteModel(), range(6), np.tri(30, 6, -20, int)
    m.unit = TVControl(range(30), time=time, levels=[0, 1], beta=0)
    for unit, schedule in zip(m.unit.values(), schedules, strict=True):
        unit.set_trajectory(schedule)
    total, name = schedules.sum(axis=0), "sum of levels" if form == "none" else "feeder"
    expected = {"unit, total of 30": total.tolist()}
    if form == "row":
        m.feeder = pyo.Constraint(time, rule=lambda m, t: sum(m.unit[:].u[t]) <= 12)
    if form == "variable":
        m.draw = pyo.Var(time, bounds=(0, 12), initialize=dict(enumerate(total.tolist())))
        m.feeder = pyo.Constraint(time, rule=lambda m, t: m.draw[t] == sum(m.unit[:].u[t]))
        expected["draw"] = total.tolist()
    assert bands(panel(plot(m), name)) == expected | ({} if form == "none" else {"limit": [12] * 6})


@pytest.mark.parametrize("is_told_apart", [True, False])
def test_the_first_hour_of_a_balance_whose_first_level_is_a_number(is_told_apart):
    m, hours, demand = pyo.ConcreteModel(), range(4), [2.0, 3.0, 4.0, 1.0]
    m.on = pyo.Var(hours, within=pyo.Binary, initialize=1)
    m.heat = pyo.Var(["a", "b"], hours, initialize=0.5)
    m.store = pyo.Var(hours, initialize=dict(enumerate([7.0, 5.0, 2.0, 2.0])))
    m.most = pyo.Constraint(hours, rule=lambda m, t: m.heat["a", t] <= m.on[t])

    @m.Constraint(hours)
    def balance(m, t):
        before, heat = m.store[t - 1] if t else 8, sum(m.heat[:, t])
        return m.store[t] == (
            before + heat - demand[t] if is_told_apart else before - demand[t] + heat
        )

    figure = plot(m)
    drawn = bands(panel(figure, "balance"))
    assert drawn["demand"] == [2 if is_told_apart else np.nan, 3, 4, 1]
    assert drawn["from and to store"] == [is_told_apart * 1, 2, 3, 0]
    assert figure.axes[-1].get_xlabel() == "time"
