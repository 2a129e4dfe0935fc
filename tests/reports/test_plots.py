import subprocess
import sys

import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib import pyplot
from support import snapshot, solve, tracking

from examples import heat_equation, heat_pump, signal_reconstruction, van_der_pol
from pyomo_tvint import TVControl, compare, plot


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_schedule_states_and_gradient():
    m = tracking()
    solve(m)
    before = snapshot(m)
    control, state, gradient = plot(m).axes
    assert snapshot(m) == before
    assert np.array_equal(control.lines[0].get_ydata()[:-1], m.c.trajectory())
    assert state.lines[0].get_ydata() == pytest.approx([m.x[t].value for t in m.t])
    assert np.abs(gradient.lines[0].get_ydata()).max() == 1
    assert list(gradient.lines[1].get_xdata()) == [start for start, _, _ in m.c.segments()[1:]]


def named_periods():
    m = pyo.ConcreteModel()
    m.t = pyo.Set(initialize=["early", "late"])
    m.c = TVControl(time=m.t, levels=[0, 1], beta=1)
    m.cost = pyo.Objective(expr=m.c.penalty)
    return m


@pytest.mark.parametrize(
    ("build", "curves"),
    [
        (lambda: heat_equation.build(8, 9), 2),
        (lambda: van_der_pol.build(40), 3),
        (lambda: signal_reconstruction.build(16), 1),
        (heat_pump.build, 1),
        (named_periods, 1),
    ],
)
def test_every_kind_of_model_draws(build, curves):
    figure = plot(build())
    figure.canvas.draw()
    assert len(figure.axes[0].lines) == curves


def test_convergence_and_comparison():
    results, report = solve(tracking()), compare(tracking())
    assert len(plot(results).axes[0].lines[0].get_xdata()) == len(results.extra_info.history)
    assert len(plot(report).axes[0].lines[0].get_xdata()) == len(report.subproblems)


def test_extras_load_on_use():
    script = (
        "import sys, pyomo_tvint; sys.exit(bool({'matplotlib', 'dask', 'pandas'} & {*sys.modules}))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_violations_are_marked_at_their_time_and_a_feasible_plan_has_no_mark():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 5)
    m.pump = TVControl(time=m.t, levels=[0, 1], beta=1)
    m.flow = pyo.Var(m.t, bounds=(0, 9), initialize=0)
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.flow[t] <= 10 * m.pump.u[t])
    m.pump.u.set_values(dict(enumerate([1, 1, 0, 0, 1, 1])))
    assert plot(m).axes[0].get_title("left") == ""
    m.flow.set_values({2: 1, 4: 9.5}, skip_validation=True)
    top = plot(m).axes[0]
    assert top.get_title("left").endswith("most[2], a bound of flow[4]")
    assert [line[0, 0] for line in top.collections[-1].get_segments()] == [2, 4]
    assert plot(m, start=3).axes[0].get_title("left").endswith(": a bound of flow[4]")


def test_the_start_binaries_of_a_unit_that_never_starts_are_not_drawn():
    m = pyo.ConcreteModel()
    m.units, m.t = pyo.RangeSet(0, 2), pyo.RangeSet(0, 5)
    status = np.array([[0, 1, 1, 1, 0, 0], [1] * 6, [0] * 6])
    starts = np.diff(status, prepend=status[:, :1]).clip(0)
    m.on = pyo.Var(m.units, m.t, within=pyo.Binary, initialize=lambda m, *at: int(status[at]))
    m.start = pyo.Var(m.units, m.t, within=pyo.Binary, initialize=lambda m, *at: int(starts[at]))
    later = m.units * pyo.RangeSet(1, 5)
    m.link = pyo.Constraint(
        later, rule=lambda m, i, t: m.start[i, t] >= m.on[i, t] - m.on[i, t - 1]
    )
    m.cost = pyo.Objective(expr=sum(m.start.values()))
    names = [label.get_text() for label in plot(m).axes[0].get_yticklabels()]
    assert names == ["on[0]", "on[1]", "on[2]"]
