"""Sixty shifts of a filling line that is set up for one of four paints at a time.

Cleaning costs more from dark to light. Paint is mixed in whole batches, and late orders are fined.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 20542.5, 5682.445, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 30177.5, and BOUND: incumbent and dual bound of "
    "HiGHS 1.16 on tvint.mip (one thread, mip_rel_gap 1e-6) after 20 s."
)

PAINTS = ["white", "yellow", "red", "black"]
SET_UP = [tuple(row) for row in np.eye(4, dtype=int).tolist()]
CLEANING = {
    (SET_UP[a], SET_UP[b]): 120 + (260 * (a - b) if a > b else 30 * (b - a))
    for a in range(4)
    for b in range(4)
    if a != b
}
ORDERS = np.random.default_rng(12).poisson([26, 14, 11, 9], size=(60, 4))  # pallets per shift
BATCH, BATCHES = 20, 4  # pallets, and the most per shift
HOLDING, FINE = [0.9, 1.1, 1.4, 1.0], 12  # per pallet and shift
FIRST = [60, 70, 90, 100]


def build():
    m = pyo.ConcreteModel()
    m.shifts, m.paints = pyo.RangeSet(60), pyo.Set(initialize=PAINTS)
    m.line = TVControl(time=m.shifts, levels=SET_UP, previous=SET_UP[0], switch_cost=CLEANING)
    m.batches = pyo.Var(m.paints, m.shifts, within=pyo.NonNegativeIntegers)
    m.stock = pyo.Var(m.paints, m.shifts, within=pyo.NonNegativeReals)
    m.late = pyo.Var(m.paints, m.shifts, within=pyo.NonNegativeReals)
    m.rows, cost = pyo.ConstraintList(), m.line.penalty
    for i, paint in enumerate(PAINTS):
        before = FIRST[i]
        for t in m.shifts:
            position = m.stock[paint, t] - m.late[paint, t]
            m.rows.add(position == before + BATCH * m.batches[paint, t] - int(ORDERS[t - 1, i]))
            m.rows.add(m.batches[paint, t] <= BATCHES * m.line.u[t, i])
            cost = cost + HOLDING[i] * m.stock[paint, t] + FINE * m.late[paint, t]
            before = position
        m.rows.add(before >= 30)
    m.warehouse = pyo.Constraint(m.shifts, rule=lambda m, t: sum(m.stock[:, t]) <= 480)
    m.cost = pyo.Objective(expr=cost)
    return m
