"""Seeded families of synthetic models, whose global optimum can be found by other means."""

import itertools

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl


def _recurrence(cells, start, advance, **control):
    """States ``x[k + 1] = advance(k, x[k], u[k])``."""
    m = pyo.ConcreteModel()
    m.t, m.points = pyo.RangeSet(0, cells - 1), pyo.RangeSet(0, cells)
    m.c = TVControl(time=m.t, **control)
    m.x = pyo.Var(m.points, range(len(start)))
    for index, value in enumerate(start):
        m.x[0, index].fix(value)
    m.dynamics = pyo.Constraint(
        m.t,
        range(len(start)),
        rule=lambda m, k, i: m.x[k + 1, i] == advance(k, list(m.x[k, :]), m.c.u[k])[i],
    )
    return m


def small_nonlinear(seed):
    """A model, and its global optimum by enumeration in NumPy."""
    random = np.random.default_rng(seed)
    levels, cells = [([0, 1], 16), ([-1, 0, 1], 11), ([0, 1, 3], 10), ([0, 1, 2, 3], 8)][seed % 4]
    a, b, c, phase = random.uniform(0.5, 1.5, 4).tolist()
    step, beta = float(random.uniform(3, 6)) / cells, float(10 ** random.uniform(-3, -1.3))
    start, kind = random.uniform(0.3, 1, 2).tolist(), seed // 4 % 4

    def advance(lib, x, y, u):
        rates = (
            (y, -a * lib.sin(x) - 0.3 * b * y + 0.6 * c * u),  # a pendulum
            (0.6 * x * (1 - y - 0.3 * a * u), 0.6 * y * (x - 1 - 0.2 * b * u)),  # predators
            (c * u - a * lib.tanh(2 * x) - 0.3 * x, b * (lib.tanh(x) - y)),  # two lags
            (0.4 * u**2 - a * x * lib.exp(-(y**2)) - 0.2 * x, b * lib.sin(x) - c * y),  # a reactor
        )[kind]
        return x + step * rates[0], y + step * rates[1]

    def misfit(k, x, y):
        return step * (
            (x - 0.8 - 0.4 * np.sin(phase * step * k).item()) ** 2 + 0.5 * (y - 0.6) ** 2
        )

    m = _recurrence(cells, start, lambda k, x, u: advance(pyo, *x, u), levels=levels, beta=beta)
    m.cost = pyo.Objective(expr=sum(misfit(k, *m.x[k + 1, :]) for k in m.t) + m.c.penalty)

    every = np.array(list(itertools.product(levels, repeat=cells)))
    state, total = start, beta * np.abs(np.diff(every)).sum(axis=1)
    for k in range(cells):
        state = advance(np, *state, every[:, k])
        total += misfit(k, *state)
    return m, float(total.min())


def constrained_linear(seed, cells=24):
    """A pumped tank (even seeds) or a heated building (odd ones), whose limits bind."""
    random = np.random.default_rng(seed)
    levels = [[0, 1], [0, 1, 2], [0, 1, 2, 3], [0, 2, 3]][random.integers(4)]
    day = 2 * np.pi * np.arange(cells) / cells
    price = 1 + 0.5 * np.sin(day + random.uniform(0, 6)) + random.uniform(-0.15, 0.15, cells)
    load = random.uniform(0.3, 0.55) * (1 + 0.5 * np.sin(day + random.uniform(0, 6)))
    load, price = (load + random.uniform(-0.05, 0.05, cells)).tolist(), price.tolist()
    control = {"levels": levels, "beta": float(random.choice([0.03, 0.1, 0.3]))}
    if random.random() < 0.4:
        control["min_dwell"] = int(random.integers(2, 4))

    def tank(k, x, u):
        return [0.995 * x[0] + u / levels[-1] - load[k]]

    def building(k, x, u):
        air, wall = x
        heating = u / levels[-1] - load[k]
        return [air + heating + 0.2 * (wall - air) - 0.05 * air, wall + 0.05 * (air - wall)]

    start, advance = ([0.0, 0.0], building) if seed % 2 else ([0.0], tank)
    m = _recurrence(cells, start, advance, **control)
    m.x[:, 0].setlb(-float(random.uniform(0.6, 1.5)))
    m.x[:, 0].setub(float(random.uniform(0.8, 2.5)))
    m.refill = pyo.Constraint(expr=m.x[cells, 0] >= 0)
    m.cost = pyo.Objective(expr=sum(price[k] * m.c.u[k] for k in m.t) + m.c.penalty)
    return m
