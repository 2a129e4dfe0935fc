"""Machines that must each run for a given time in a day, under one fuse, in half hours."""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 143968.3, 140861.0, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 154804.0, and BOUND: incumbent and dual bound of "
    "HiGHS 1.16 on tvint.mip after 40 s."
)

HOUR = np.arange(48) / 2
PRICE = 18 - 9 * np.cos(np.pi * (HOUR - 3) / 12) - 7 * np.cos(np.pi * (HOUR - 1) / 6)


def build(units=20):
    random, m = np.random.default_rng(9), pyo.ConcreteModel()
    power, run = random.integers(10, 40, units).tolist(), random.integers(6, 22, units).tolist()
    fuse = round(1.15 * np.dot(power, run) / 48)
    m.t, m.k = pyo.RangeSet(0, 47), pyo.RangeSet(0, units - 1)
    m.machine = TVControl(m.k, time=m.t, levels=[0, 1], beta=40, previous=0, min_dwell={1: 3})
    m.done = pyo.Constraint(m.k, rule=lambda m, k: sum(m.machine[k].u[:]) == run[k])
    m.draw = pyo.Expression(m.t, rule=lambda m, t: sum(power[k] * m.machine[k].u[t] for k in m.k))
    m.fuse = pyo.Constraint(m.t, rule=lambda m, t: m.draw[t] <= fuse)
    bill = sum(PRICE[t] * m.draw[t] for t in m.t)
    m.cost = pyo.Objective(expr=bill + sum(m.machine[:].penalty))
    return m
