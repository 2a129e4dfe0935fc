"""Two chillers and a cold store over three days, written for a MILP solver and solved as it stands.

The model has no `TVControl`: starts and least runs are binaries and rows. All data is synthetic.
"""

import numpy as np
import pyomo.environ as pyo

import pyomo_tvint  # noqa: F401 (it registers the solver)

SIZE = {"large": 3.0, "small": 1.6}  # MW of cold; a chiller runs at 60% or more
COP = {"large": 4.4, "small": 3.8}
START_COST = {"large": 40, "small": 15}
LEAST_RUN = {"large": 4, "small": 2}  # hours


def build(hours=72):
    hour = np.arange(hours + 1)
    price = 110 - 25 * np.cos(np.pi * hour / 12) - 35 * np.cos(np.pi * (hour - 1) / 6)
    demand = 2.3 - 1.2 * np.cos(np.pi * (hour - 3) / 12) + 0.3 * np.sin(hour / 9)

    m = pyo.ConcreteModel()
    m.chillers, m.hours = pyo.Set(initialize=list(SIZE)), pyo.RangeSet(hours)
    m.on = pyo.Var(m.chillers, m.hours, within=pyo.Binary)
    m.start = pyo.Var(m.chillers, m.hours, within=pyo.Binary)
    m.cold = pyo.Var(m.chillers, m.hours, within=pyo.NonNegativeReals)
    m.store = pyo.Var(m.hours, bounds=(0, 9))  # MWh, at the end of each hour

    @m.Constraint(m.chillers, m.hours)
    def starts(m, c, t):
        return m.start[c, t] >= m.on[c, t] - (m.on[c, t - 1] if t > 1 else 0)

    @m.Constraint(m.chillers, m.hours)
    def least_run(m, c, t):
        return sum(m.start[c, s] for s in range(max(1, t - LEAST_RUN[c] + 1), t + 1)) <= m.on[c, t]

    @m.Constraint(m.chillers, m.hours)
    def least_load(m, c, t):
        return m.cold[c, t] >= 0.6 * SIZE[c] * m.on[c, t]

    @m.Constraint(m.chillers, m.hours)
    def most_load(m, c, t):
        return m.cold[c, t] <= SIZE[c] * m.on[c, t]

    @m.Constraint(m.hours)
    def balance(m, t):
        before = m.store[t - 1] if t > 1 else 4
        return m.store[t] == 0.99 * before + sum(m.cold[:, t]) - demand[t]

    m.refill = pyo.Constraint(expr=m.store[hours] >= 4)
    bill = sum(price[t] * m.cold[c, t] / COP[c] + START_COST[c] * m.start[c, t] for c, t in m.on)
    m.cost = pyo.Objective(expr=bill)
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("tvint_tr").solve(model)  # it was "highs", "cbc" or "gurobi"
    condition, method = results.solver.termination_condition, results.extra_info.history[-1].move
    print(f"{condition}: J = {pyo.value(model.cost):.2f}, by the {method}")
    for chiller in model.chillers:
        print(f"{chiller:6}", "".join(".#"[round(on.value)] for on in model.on[chiller, :]))
