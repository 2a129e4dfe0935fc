"""Forty chargers with a least power share one connection, over twelve hours in quarter hours."""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 213.4525, 213.43, None
ORIGIN = "HiGHS 1.16 on tvint.mip proved this optimum to its usual gap of 1e-4."


def build(cars=40, cells=48):
    random = np.random.default_rng(5)
    price = 0.25 + 0.1 * np.cos(2 * np.pi * (np.arange(cells) - 5) / 48)
    price += random.normal(0, 0.02, cells)
    arrival, departure = random.integers(0, 14, cars), random.integers(32, cells + 1, cars)
    need = random.uniform(10, 40, cars).round(1)

    m = pyo.ConcreteModel()
    m.i, m.t = pyo.RangeSet(0, cars - 1), pyo.RangeSet(0, cells - 1)
    rules = {"previous": 0, "switch_cost": {(0, 1): 0.2}, "min_dwell": {1: 2}}
    m.charger = TVControl(m.i, time=m.t, levels=[0, 1], **rules)
    m.power = pyo.Var(m.i, m.t, bounds=(0, 11))
    for i, t in m.i * m.t:
        if not arrival[i] <= t < departure[i]:
            m.charger[i].u[t].fix(0)
    power, charger = m.power, m.charger
    m.least = pyo.Constraint(m.i, m.t, rule=lambda m, i, t: power[i, t] >= 4.1 * charger[i].u[t])
    m.most = pyo.Constraint(m.i, m.t, rule=lambda m, i, t: power[i, t] <= 11 * charger[i].u[t])
    m.need = pyo.Constraint(m.i, rule=lambda m, i: 0.25 * sum(power[i, :]) == need[i])
    m.connection = pyo.Constraint(m.t, rule=lambda m, t: sum(power[:, t]) <= 3 * cars)
    energy = sum(0.25 * price[t] * power[i, t] for i, t in m.i * m.t)
    m.cost = pyo.Objective(expr=energy + sum(charger[:].penalty))
    return m
