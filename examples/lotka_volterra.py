"""The Lotka-Volterra fishing problem of Marko and Wachsmuth: when to fish, with few switches."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_tvint import TVControl, check_optimality, compare


def build(cells=1024, beta=1e-4):
    m = pyo.ConcreteModel()
    # Passing the points is much quicker than letting the transformation generate them.
    m.t = ContinuousSet(initialize=np.linspace(0, 12, cells + 1).tolist())
    m.fishing = TVControl(time=m.t, levels=[0, 1], beta=beta)
    m.prey, m.predators = pyo.Var(m.t), pyo.Var(m.t)
    m.dprey, m.dpredators = DerivativeVar(m.prey), DerivativeVar(m.predators)
    m.prey[0].fix(0.5)
    m.predators[0].fix(0.7)

    @m.Constraint(m.t)
    def prey_growth(m, t):
        return m.dprey[t] == m.prey[t] * (1 - m.predators[t] - 0.4 * m.fishing.u[t])

    @m.Constraint(m.t)
    def predator_growth(m, t):
        return m.dpredators[t] == m.predators[t] * (m.prey[t] - 1 - 0.2 * m.fishing.u[t])

    def imbalance(m, t):
        return 0.5 * ((m.prey[t] - 1) ** 2 + (m.predators[t] - 1) ** 2)

    m.tracking = Integral(m.t, wrt=m.t, rule=imbalance)
    m.cost = pyo.Objective(expr=m.tracking + m.fishing.penalty)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=cells, scheme="FORWARD")
    return m


if __name__ == "__main__":
    model = build()
    results = pyo.SolverFactory("tvint_tr").solve(model, tee=True)
    pyo.assert_optimal_termination(results)

    print("\nFish during:")
    for start, end, level in model.fishing.segments():
        if level == 1:
            print(f"  {start:6.3f} to {end:6.3f}")
    print(f"\n{check_optimality(model)}")

    print("\nHiGHS now checks the subproblems of a run on a coarser grid.")
    print(compare(build(cells=128)))
