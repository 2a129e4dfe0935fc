"""A district-heating plant whose starts and least runs are written by hand, in ten published forms.

The engine has been off for long, runs and rests for at least four hours, and pays for each start.
The forms differ at the ends of the horizon, so their optima may differ too. Each is written as the
framework in its docstring has it. The form "block" is the same plant with a `TVControl`.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

UP, DOWN = 4, 4  # hours
START, GAS = 90, 48  # for each start, and per MWh
COLD_AFTER, COLD_START = 8, 120  # hours off, and what a start costs after them


def build(form, hours=168):
    """The plant over `hours`, in one of the `FORMS` or with a "block"."""
    hour = np.arange(hours)
    noise = np.random.default_rng(1).normal(size=(2, hours))
    price = 78 - 18 * np.cos(np.pi * hour / 12) - 20 * np.cos(np.pi * (hour - 1) / 6)
    price += 7 * noise[0] - 15 * (hour % 168 >= 120)
    demand = 2.6 + 0.9 * np.cos(np.pi * (hour - 7) / 12) + 0.6 * np.sin(hour / 25) + 0.12 * noise[1]

    m = pyo.ConcreteModel()
    m.t, m.rules = pyo.RangeSet(0, hours - 1), pyo.ConstraintList()
    if form == "block":
        costs, dwell = {(0, 1): START}, {0: DOWN, 1: UP}
        m.engine = TVControl(
            time=m.t, levels=[0, 1], previous=0, switch_cost=costs, min_dwell=dwell
        )
        on, starts = m.engine.u, m.engine.penalty
    else:
        m.on = on = pyo.Var(m.t, within=pyo.Binary)
        starts = FORMS[form](m, on, [on[t] - (on[t - 1] if t else 0) for t in m.t])
    m.power, m.boiler = pyo.Var(m.t, bounds=(0, 4)), pyo.Var(m.t, bounds=(0, 3))
    m.store = pyo.Var(range(hours + 1), bounds=(0, 14))
    m.store[0].fix(7)
    m.least = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] >= 2 * on[t])
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] <= 4 * on[t])

    @m.Constraint(m.t)
    def balance(m, t):
        heat = 0.6 * on[t] + 0.95 * m.power[t] + m.boiler[t]
        return m.store[t + 1] == 0.995 * m.store[t] + heat - demand[t]

    m.refill = pyo.Constraint(expr=m.store[hours] >= 7)
    fuel = sum(0.9 * on[t] + 2.2 * m.power[t] + m.boiler[t] / 0.92 for t in m.t)
    running = sum(25 * on[t] - price[t] * m.power[t] for t in m.t)
    m.cost = pyo.Objective(expr=GAS * fuel + running + starts)
    return m


def _total(series, first, stop):
    """Over the cells from `first` to just before `stop`, as far as the horizon has them."""
    return sum(series[t] for t in range(max(0, first), min(len(series), stop)))


def _loose_starts(m, change, within=pyo.Binary):
    m.start = pyo.Var(m.t, within=within)
    for t in m.t:
        m.rules.add(m.start[t] >= change[t])
    return START * sum(m.start.values())


def _loose_stops(m, change):
    m.stop = pyo.Var(m.t, within=pyo.Binary)
    for t in m.t:
        m.rules.add(m.stop[t] >= -change[t])


def _turn_on_rows(m, on, first_up, first_down):
    for t in range(first_up, len(on)):
        m.rules.add(_total(m.start, t - UP + 1, t + 1) <= on[t])
    for t in range(first_down, len(on)):
        m.rules.add(_total(m.stop, t - DOWN + 1, t + 1) <= 1 - on[t])


def _pairwise_rows(m, on, change):
    for t in m.t:
        for later in range(t + 1, min(len(on), t + UP)):
            m.rules.add(on[later] >= change[t])
        for later in range(t + 1, min(len(on), t + DOWN)):
            m.rules.add(1 - on[later] >= -change[t])


def forward_sums(m, on, change):
    """oemof.solph: off for the first `DOWN` cells, and no start that the end would cut short."""
    for t in m.t:
        if t < DOWN:
            on[t].fix(0)
        m.rules.add(_total(on, t, t + UP) >= UP * change[t])
        m.rules.add(_total(on, t, t + DOWN) <= DOWN * (1 + change[t]))
    return _loose_starts(m, change)


def aggregated(m, on, change):
    """Egret, after Carrión and Arroyo: the sums shrink to the cells that are left."""
    for t in m.t:
        up, down = min(UP, len(on) - t), min(DOWN, len(on) - t)
        m.rules.add(_total(on, t, t + up) >= up * change[t])
        m.rules.add(_total(on, t, t + down) <= down * (1 + change[t]))
    return _loose_starts(m, change)


def pairwise(m, on, change):
    """Egret, after Takriti, Krasenbrink and Wu: a row for each later cell of a run."""
    _pairwise_rows(m, on, change)
    return _loose_starts(m, change)


def turn_on(m, on, change):
    """pglib-uc, after Rajan and Takriti, with hot and cold starts."""
    m.start, m.stop, m.hot, m.cold = (pyo.Var(m.t, within=pyo.Binary) for _ in range(4))
    for t in m.t:
        m.rules.add(change[t] == m.start[t] - m.stop[t])
        m.rules.add(m.start[t] == m.hot[t] + m.cold[t])
        m.rules.add(m.hot[t] <= _total(m.stop, t - COLD_AFTER + 1, t - DOWN + 1))
    _turn_on_rows(m, on, UP - 1, DOWN - 1)
    return START * sum(m.hot.values()) + COLD_START * sum(m.cold.values())


def two_binaries(m, on, change):
    """Egret: the turn-on inequalities without a stop."""
    cost = _loose_starts(m, change)
    for t in range(UP - 1, len(on)):
        m.rules.add(_total(m.start, t - UP + 1, t + 1) <= on[t])
    for t in range(DOWN - 1, len(on)):
        m.rules.add(_total(m.start, t - DOWN + 1, t + 1) <= 1 - (on[t - DOWN] if t >= DOWN else 0))
    return cost


def loosely_linked(m, on, change):
    """PyPSA: starts and stops are bounded from below only, and the sums begin a cell late."""
    cost = _loose_starts(m, change)
    _loose_stops(m, change)
    _turn_on_rows(m, on, 1, 1)
    return cost


def circular(m, on, change):
    """GridPath: the last cell precedes the first, and starts and stops are continuous."""
    m.start, m.stop = (pyo.Var(m.t, bounds=(0, 1)) for _ in range(2))
    hours = len(on)
    for t in m.t:
        m.rules.add(on[t] - on[(t - 1) % hours] == m.start[t] - m.stop[t])
        m.rules.add(sum(m.start[(t - lag) % hours] for lag in range(UP)) <= on[t])
        m.rules.add(sum(m.stop[(t - lag) % hours] for lag in range(DOWN)) <= 1 - on[t])
    return START * sum(m.start.values())


def sums_on_starts(m, on, change):
    """EMHASS: forward sums on starts and stops, and at most one start in twelve hours overall."""
    cost = _loose_starts(m, change)
    _loose_stops(m, change)
    for t in m.t:
        up, down = min(UP, len(on) - t), min(DOWN, len(on) - t)
        m.rules.add(m.start[t] + (on[t - 1] if t else 0) <= 1)
        m.rules.add(_total(on, t, t + up) >= up * m.start[t])
        m.rules.add(down - _total(on, t, t + down) >= down * m.stop[t])
    m.rules.add(sum(m.start.values()) <= max(1, len(on) // 12))
    return cost


def counters(m, on, change):
    """flixopt: continuous counters of the hours on and off, with a big M."""
    big = len(on) + DOWN
    m.running, m.resting = (pyo.Var(m.t, bounds=(0, big)) for _ in range(2))
    off = [1 - on[t] for t in m.t]
    for count, state, least, earlier in ((m.running, on, UP, 0), (m.resting, off, DOWN, DOWN)):
        m.rules.add(count[0] == (1 + earlier) * state[0])
        for t in range(1, len(on)):
            m.rules.add(count[t] <= big * state[t])
            m.rules.add(count[t] <= count[t - 1] + 1)
            m.rules.add(count[t] >= count[t - 1] + 1 - big * (1 - state[t]))
            m.rules.add(count[t - 1] >= least * (state[t - 1] - state[t]))
    return _loose_starts(m, change)


def continuous_cost(m, on, change):
    """Egret, after Carrión and Arroyo: the cost of a hot or cold start is a variable of its own."""
    m.start_cost = pyo.Var(m.t, within=pyo.NonNegativeReals)
    for t in m.t:
        for lag, cost in ((1, START), (COLD_AFTER, COLD_START)):
            m.rules.add(m.start_cost[t] >= cost * (on[t] - _total(on, t - lag, t)))
    _pairwise_rows(m, on, change)
    return sum(m.start_cost.values())


FORMS = {
    form.__name__: form
    for form in (
        forward_sums,
        aggregated,
        pairwise,
        turn_on,
        two_binaries,
        loosely_linked,
        circular,
        sums_on_starts,
        counters,
        continuous_cost,
    )
}
