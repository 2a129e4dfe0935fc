"""Plants of a day or two, each with a block or with the usual hand-written rows.

The two households are modelled on reports to EMHASS (issue 580) and HSEM (issue 1001).
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

AMPERES = [0, *range(6, 17)]


def _with_starts(m, times, start_cost, by_hand, up=1, down=1, per_day=None):
    """An on/off unit that was off before. Returns its status and its start costs."""
    if not by_hand:
        rules = {"min_dwell": {1: up, 0: down}}
        rules |= {"max_switches": per_day, "switch_window": 24} if per_day else {}
        m.unit = TVControl(
            time=times, levels=[0, 1], previous=0, switch_cost={(0, 1): start_cost}, **rules
        )
        return m.unit.u, m.unit.penalty
    m.on, m.start, m.stop = (pyo.Var(times, within=pyo.Binary) for _ in range(3))
    m.was_on, m.rules = pyo.Param(mutable=True, initialize=0), pyo.ConstraintList()
    for t in times:
        m.rules.add(m.on[t] - (m.on[t - 1] if t else m.was_on) == m.start[t] - m.stop[t])
        m.rules.add(sum(m.start[k] for k in times[max(0, t - up + 1) : t + 1]) <= m.on[t])
        m.rules.add(sum(m.stop[k] for k in times[max(0, t - down + 1) : t + 1]) <= 1 - m.on[t])
    for first in times[::24] if per_day else ():
        m.rules.add(sum(m.start[t] + m.stop[t] for t in times[first : first + 24]) <= per_day)
    return m.on, start_cost * sum(m.start.values())


def heating(hours, by_hand):
    """The tutorial's plant. Its prices, demands and first level are mutable."""
    m, times = pyo.ConcreteModel(), range(hours)
    on, starts = _with_starts(m, times, 90, by_hand, up=3, down=2, per_day=4)
    m.price, m.demand = (pyo.Param(times, mutable=True, initialize=0) for _ in range(2))
    m.first = pyo.Param(mutable=True, initialize=7)
    m.power, m.boiler, m.store = (pyo.Var(times, bounds=(0, most)) for most in (4, 3, 14))
    m.rows = pyo.ConstraintList()
    for t in times:
        m.rows.add(m.power[t] >= 2 * on[t])
        m.rows.add(m.power[t] <= 4 * on[t])
        heat = 0.6 * on[t] + 0.95 * m.power[t] + m.boiler[t]
        m.rows.add(m.store[t] == 0.995 * (m.store[t - 1] if t else m.first) + heat - m.demand[t])
    m.rows.add(m.store[hours - 1] >= 7)
    gas = sum(0.9 * on[t] + 2.2 * m.power[t] + m.boiler[t] / 0.92 for t in times)
    m.cost = pyo.Objective(expr=48 * gas - sum(m.price[t] * m.power[t] for t in times) + starts)
    return m


def boiler(by_hand):
    """It is to run for exactly two of a day's hours, on half hours."""
    m, times = pyo.ConcreteModel(), range(48)
    price = 0.25 - 0.1 * np.cos(np.arange(48) / 12 * np.pi - 1) + 0.02 * np.sin(2.3 * np.arange(48))
    on, starts = _with_starts(m, times, 0.05, by_hand)
    m.hours = pyo.Constraint(expr=sum(0.5 * on[t] for t in times) == 2)
    m.cost = pyo.Objective(expr=starts + sum(price[t] * on[t] for t in times))
    return m


def wallbox(by_hand):
    """It is off or draws 6 to 16 whole amperes beside a solar roof, and must deliver 38 kWh."""
    m, times, random = pyo.ConcreteModel(), range(48), np.random.default_rng(0)
    hour = 7 + np.arange(48) / 4
    price = 0.25 + 0.1 * np.cos((hour - 7) / 6 * np.pi) + 0.015 * random.standard_normal(48)
    solar = 6.5 * np.sin((hour - 6) / 14 * np.pi) * random.uniform(0.75, 1, 48)
    m.rows = pyo.ConstraintList()
    if by_hand:
        m.amps, m.on = (
            pyo.Var(times, within=pyo.NonNegativeIntegers),
            pyo.Var(times, within=pyo.Binary),
        )
        m.start = pyo.Var(times, bounds=(0, 1))
        amps, starts = m.amps, 0.03 * sum(m.start.values())
        for t in times:
            m.rows.add(amps[t] >= 6 * m.on[t])
            m.rows.add(amps[t] <= 16 * m.on[t])
            m.rows.add(m.start[t] >= m.on[t] - (m.on[t - 1] if t else 0))
    else:
        costs = {(0, level): 0.03 for level in AMPERES[1:]}
        m.box = TVControl(time=times, levels=AMPERES, previous=0, switch_cost=costs)
        amps, starts = m.box.u, m.box.penalty
    m.buy, m.sell = pyo.Var(times, bounds=(0, 20)), pyo.Var(times, bounds=(0, 20))
    for t in times:
        m.rows.add(m.buy[t] - m.sell[t] + solar[t] == 0.4 + 0.69 * amps[t])
    m.rows.add(sum(0.25 * 0.69 * amps[t] for t in times) >= 38)
    bill = sum(0.25 * (price[t] * m.buy[t] + 0.07 * (solar[t] - m.sell[t])) for t in times)
    m.cost = pyo.Objective(expr=bill + starts)
    return m
