"""A dairy's typical day, in half hours: a chiller builds ice, which cools the milk that arrives.

The day repeats, so the first stock of ice is a decision and must return. The chiller has two
compressors with slide valves, and takes more power the thicker the ice on its coils is.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 112.5129, None, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 112.8178: a forward recursion over 400 stocks and 18 "
    "loads, from each of 40 first stocks."
)

STOCK, CAPACITY, WEAR = 900, 110, 1.2  # kWh of ice, kW of one compressor, the price of a switch


def day(cells):
    """The cooling load, the tariff and the power for each kW of cooling on bare coils."""
    hour = np.arange(cells) * 24 / cells
    load = 30 + 260 * np.exp(-(((hour - 8) / 1.5) ** 2)) + 210 * np.exp(-(((hour - 18) / 2) ** 2))
    tariff = np.where((hour >= 6) & (hour < 21), 0.24, 0.15) - 0.07 * (abs(hour - 13) < 2)
    return load, tariff, 0.26 + 0.05 * np.sin((hour - 9) * np.pi / 12)


def power(running, cooling, ice, bare):
    return bare * (1 + 0.5 * (ice / STOCK) ** 2) * (0.25 * CAPACITY * running + 0.75 * cooling)


def build(cells=48):
    m, step, (load, tariff, bare) = pyo.ConcreteModel(), 24 / cells, day(cells)
    m.t, m.points = pyo.RangeSet(0, cells - 1), pyo.RangeSet(0, cells)
    m.compressors = TVControl(time=m.t, levels=[0, 1, 2], beta=WEAR)
    m.cooling = pyo.Var(m.t, bounds=(0, 2 * CAPACITY), initialize=CAPACITY)
    m.ice = pyo.Var(m.points, bounds=(0, STOCK), initialize=STOCK / 2)
    u = m.compressors.u
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.cooling[t] <= CAPACITY * u[t])
    m.least = pyo.Constraint(m.t, rule=lambda m, t: m.cooling[t] >= 0.5 * CAPACITY * u[t])

    @m.Constraint(m.t)
    def balance(m, t):
        return m.ice[t + 1] == m.ice[t] + step * (m.cooling[t] - load[t] - 0.004 * m.ice[t])

    m.repeats = pyo.Constraint(expr=m.ice[cells] == m.ice[0])
    bill = sum(step * tariff[t] * power(u[t], m.cooling[t], m.ice[t], bare[t]) for t in m.t)
    m.cost = pyo.Objective(expr=bill + m.compressors.penalty)
    return m
