"""The figure of a model shows the values that it holds, under the user's labels."""

import datetime
from itertools import pairwise

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from matplotlib import dates, pyplot
from pyomo.environ import units
from support import SCHEMES, snapshot, tracking

from pyomo_tvint import ModelError, TVControl, plot

AUTUMN = list(pd.date_range("2025-10-26", periods=7, freq="h", tz="Europe/Berlin"))
SCHEDULE = [0, 3, 3, 1, 0, 1]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def plant(labels=range(6), states=None):
    """It has no objective and no equations, so the solver would refuse it."""
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=list(labels))
    m.pump = TVControl(time=m.t, levels=[0, 1, 3], beta=0.1)
    m.pump.set_trajectory(SCHEDULE)
    m.store = pyo.Var(m.t if states is None else states)
    for place, variable in enumerate(m.store.values()):
        variable.value = 10 + place / 2
    return m


def line(figure, label):
    (found,) = (c for panel in figure.axes for c in panel.lines if c.get_label() == label)
    return found


def limits(panel):
    return [c.get_ydata() for c in panel.lines if c.get_label().endswith("limit")]


def tick_texts(figure):
    figure.canvas.draw()
    return [text.get_text() for text in figure.axes[-1].get_xticklabels()]


@pytest.mark.parametrize(
    ("labels", "first_tick"),
    [
        (["mon", "tue", "wed", "thu", "fri", "sat"], "mon"),
        ([30, 10, 20, 5, 4, 3], "30"),
        (
            [(year, stamp) for year in (2030, 2040) for stamp in AUTUMN[:3]],
            "2030, 2025-10-26 00:00",
        ),
        ([datetime.time(hour) for hour in range(6)], "00:00:00"),
    ],
)
def test_labels_stand_under_their_periods(labels, first_tick):
    figure = plot(plant(labels))
    assert tick_texts(figure)[0] == first_tick
    ticks = figure.axes[-1].get_xticks().tolist()
    assert line(figure, "pump").get_xydata()[:-1].T.tolist() == [ticks, SCHEDULE]
    assert line(figure, "store").get_xydata().T.tolist() == [ticks, [10, 10.5, 11, 11.5, 12, 12.5]]


@pytest.mark.parametrize(
    "labels",
    [
        AUTUMN,
        [datetime.date(2025, 1, day) for day in range(1, 8)],
        list(np.arange("2025-01-01", "2025-01-08", dtype="datetime64[D]")),
        list(pd.period_range("2025-01-01", periods=7, freq="D")),
    ],
)
def test_dates_are_dates(labels):
    figure = plot(plant(labels[:-1], states=labels))
    expected = dates.date2num([getattr(label, "start_time", label) for label in labels])
    assert isinstance(figure.axes[-1].xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    for name in ("pump", "store"):
        assert line(figure, name).get_xdata() == pytest.approx(expected, abs=1e-6, rel=0)


def test_the_axis_shows_local_time():
    figure = plot(plant(AUTUMN[:-1]))
    panel = figure.axes[-1]
    texts = tick_texts(figure)
    assert texts[np.abs(panel.get_xticks() - dates.date2num(AUTUMN[5])).argmin()] == "04:00"
    assert "Europe/Berlin" in panel.get_xlabel()


def test_an_initial_state_with_a_label_of_its_own():
    hours = line(plot(plant(AUTUMN[1:], states=["start", *AUTUMN[1:]])), "store").get_xdata()
    assert hours == pytest.approx(dates.date2num(AUTUMN), abs=1e-6, rel=0)


def test_values_are_not_simulated_or_changed():
    m = tracking()
    for t in m.t:
        m.x[t].value = 7 + t
    m.x[m.t.at(3)].value = None
    before = snapshot(m)
    expected = np.array([m.x[t].value for t in m.t], float)
    assert np.array_equal(line(plot(m), "x").get_ydata(), expected, equal_nan=True)
    assert snapshot(m) == before


@pytest.mark.parametrize("scheme", SCHEMES)
def test_steps_lie_on_the_finite_elements(scheme):
    m = tracking(scheme=scheme)
    m.c.set_trajectory(np.resize(m.c.levels, len(m.c.trajectory())))
    steps = line(plot(m), "c").get_xydata()[:-1].tolist()
    assert steps == [[start, level] for start, _, level in m.c.segments()]


def test_after_the_mip_transformation():
    m = plant()
    m.cost = pyo.Objective(expr=sum((t % 3 - 0.5) * m.pump.u[t] for t in m.t) + m.pump.penalty)
    pyo.TransformationFactory("tvint.mip").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    figure = plot(m)
    assert line(figure, "pump").get_ydata()[:-1].tolist() == [3, 0, 0, 3, 0, 0]
    assert [len(panel.lines) for panel in figure.axes] == [1, 1]


def test_a_simulation_that_fails_costs_only_the_gradient():
    m = plant()
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.store[t] == pyo.sqrt(m.pump.u[t] - 2))
    m.cost = pyo.Objective(expr=sum(m.store.values()) + m.pump.penalty)
    assert [panel.get_ylabel() for panel in plot(m).axes] == ["control", "store"]


def test_one_axis_per_unit():
    m = plant()
    m.charge = pyo.Var(m.t, units=units.kWh, initialize=11)
    m.power = pyo.Var(["a", "b"], m.t, units=units.kW, initialize=11)
    m.loss = pyo.Var(m.t, units=units.kW, initialize=1e-3)
    panels = {p.get_ylabel(): p.get_legend_handles_labels()[1] for p in plot(m).axes[1:]}
    assert panels == {
        "charge\n(kWh)": ["charge"],
        "power\nloss\n(kW)": ["power[a]", "power[b]", "loss"],
        "store": ["store"],
    }


def test_limits_are_the_tightest_of_bounds_and_inequalities():
    m = plant(states=range(7))
    m.store.setub(14)
    m.least = pyo.Param(initialize=9, mutable=True)
    m.unknown = pyo.Param(mutable=True)
    m.rows = pyo.ConstraintList()
    m.rows.add(1 - 2 * m.store[1] <= 1 - 2 * m.least)
    m.rows.add((8, m.store[2], 13))
    m.rows.add(m.store[3] <= 20)
    m.rows.add(m.store[4] + m.store[5] <= 1)
    m.rows.add(m.store[4] ** 2 <= 1)
    m.rows.add(m.store[4] <= m.unknown)
    m.rows.add(m.store[5] <= 1).deactivate()
    m.rows.add(m.pump.u[5] <= 1)
    control, store = plot(m).axes
    nan = np.nan
    expected = [[nan, 9, 8, nan, nan, nan, nan], [14, 14, 13, 14, 14, 14, 14]]
    assert np.array_equal(limits(store), expected, equal_nan=True)
    assert np.array_equal(limits(control), [[nan] * 10 + [1, 1]], equal_nan=True)


def test_a_far_limit_is_in_view_only_if_it_is_broken():
    m = plant()
    m.store.setub(1e6)
    assert 12.5 < plot(m).axes[1].get_ylim()[1] < 13
    m.store[2].setlb(500)
    assert 500 < plot(m).axes[1].get_ylim()[1] < 600


@pytest.mark.parametrize(("count", "named"), [(10, 10), (300, 43)])
def test_many_controls_get_a_row_each(count, named):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 7)
    m.unit = TVControl(range(count), time=m.t, levels=[0, 1, 50], beta=0.1)
    schedules = np.random.default_rng(0).choice([0, 1, 50], (count, 8))
    m.output = pyo.Var(range(count), m.t, initialize=lambda m, unit, t: unit + t / 8)
    for block, schedule in zip(m.unit.values(), schedules, strict=True):
        block.set_trajectory(schedule)
    figure = plot(m)
    figure.draw_without_rendering()
    chart, _total, outputs = figure.axes
    assert np.array_equal(chart.images[0].get_array(), schedules)
    assert len({tuple(chart.images[0].to_rgba(level)) for level in (0, 1, 50)}) == 3
    texts = chart.get_yticklabels()
    assert [text.get_text() for text in texts] == [f"unit[{row}]" for row in chart.get_yticks()]
    boxes = [text.get_window_extent() for text in texts]
    assert len(boxes) == named
    assert not any(above.overlaps(below) for above, below in pairwise(boxes))
    assert [curve.get_ydata()[0] for curve in outputs.lines] == list(range(count))
    assert len(outputs.get_legend().get_texts()) <= 10


def test_rows_on_different_grids():
    m = pyo.ConcreteModel()
    m.fine, m.coarse = pyo.RangeSet(0, 5), pyo.Set(initialize=[0, 2])
    m.fast = TVControl(range(4), time=m.fine, levels=[0, 1], beta=0)
    m.slow = TVControl(time=m.coarse, levels=[0, 1], beta=0)
    m.slow.set_trajectory([0, 1])
    assert plot(m).axes[0].images[0].get_array()[4].tolist() == [0, 0, 1, 1, None, None]


def test_a_model_without_controls_is_refused():
    with pytest.raises(ModelError, match="no active TVControl"):
        plot(pyo.ConcreteModel())
