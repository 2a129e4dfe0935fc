"""A callback gets from the solver what it gets from Pyomo."""

import datetime
from fractions import Fraction

import numpy as np
import pyomo.environ as pyo
import pytest
from support import priced, solve

from pyomo_tvint import TVControl

DEMAND = [0, 0, 2, 2, 1, 1]


def plant():
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 5)
    m.c = TVControl(time=m.t, levels=[0, 1, 2], beta=0.01)
    m.hour = pyo.Param(m.t, initialize=lambda m, t: t, mutable=True)
    m.held = pyo.Var(m.t, initialize=lambda m, t: t)
    m.held.fix()
    return m


def schedule(m, term):
    m.cost = pyo.Objective(expr=sum(term(t) for t in m.t) + m.c.penalty)
    results = pyo.SolverFactory("tvint_tr").solve(m)
    assert pytest.approx(pyo.value(m.cost)) == results.extra_info.history[-1].J
    return m.c.trajectory().tolist()


HOURS = {
    "int": lambda m, t: t,
    "NumPy int": lambda m, t: np.int32(t),
    "Param": lambda m, t: m.hour[t],
    "expression": lambda m, t: 5 - m.hour[5 - t],
    "fixed Var": lambda m, t: m.held[t],
}


@pytest.mark.parametrize("hour", HOURS)
@pytest.mark.parametrize("has_gradient", [False, True])
def test_an_integer_stays_an_integer(hour, has_gradient):
    def gradient(arguments, fixed):
        return [2 * (arguments[0] - DEMAND[arguments[1]]), 0]

    m = plant()
    m.f = pyo.ExternalFunction(
        function=lambda u, t: (u - DEMAND[t]) ** 2, gradient=gradient if has_gradient else None
    )
    assert schedule(m, lambda t: m.f(m.c.u[t], HOURS[hour](m, t))) == DEMAND


@pytest.mark.parametrize("table", [[0, 3, 4], {0: 0, 1: 3, 2: 4}])
def test_a_table_by_level(table):
    m = plant()
    m.output = pyo.ExternalFunction(lambda level: table[level])
    assert schedule(m, lambda t: (m.output(m.c.u[t]) - table[DEMAND[t]]) ** 2) == DEMAND


def test_other_arguments_keep_their_types():
    days = [datetime.date(2025, 1, day + 1) for day in range(6)]

    def shortfall(name, level, day, weight, nothing):
        assert (name, type(weight), nothing) == ("pump", float, None)
        return weight * (level - DEMAND[days.index(day)]) ** 2

    m = plant()
    m.f = pyo.ExternalFunction(shortfall)
    assert schedule(m, lambda t: m.f("pump", m.c.u[t], days[t], 2.0, None)) == DEMAND


def test_a_mistake_in_the_callback_is_not_hidden():
    m = plant()
    m.f = pyo.ExternalFunction(lambda level: DEMAND[level + 10])
    with pytest.raises(IndexError):
        schedule(m, lambda t: m.f(m.c.u[t]))


@pytest.mark.parametrize("number", [np.float32, np.float64, np.int16, np.uint8, Fraction])
def test_numbers_of_any_type(number):
    m = plant()
    assert schedule(m, lambda t: (number(2) * m.c.u[t] - 2 * DEMAND[t]) ** number(2)) == DEMAND


def test_a_solve_asks_once_for_each_argument():
    m, asked, table = priced([-1, 2, -3, 1], levels=[0, 1, 2], beta=0.1), [], [0.0, 1.0, 1.5]

    def look_up(level):
        asked.append(level)
        return float(np.interp(level, [0, 1, 2], table))

    m.f = pyo.ExternalFunction(look_up)
    m.cost.set_value(m.cost.expr + sum(m.f(u) for u in m.c.u.values()))
    for table[2], expected in (1.5, -5 + 0.6), (9.0, -2 + 0.2):  # and the next solve asks again
        asked.clear()
        found = solve(m).extra_info.J
        assert found == pytest.approx(expected)
        assert len(asked) == len(set(asked))
