"""The multimode fishing problem from mintoc.de: one of three nets is in use at any time."""

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

from pyomo_tvint import TVControl

PREY_CATCH = (0.2, 0.4, 0.01)
PREDATOR_CATCH = (0.1, 0.2, 0.1)


def build(cells=1200, beta=1e-3):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=np.linspace(0, 12, cells + 1).tolist())
    m.net = TVControl(time=m.t, levels=[(1, 0, 0), (0, 1, 0), (0, 0, 1)], beta=beta, norm=1)
    m.prey, m.predators = pyo.Var(m.t), pyo.Var(m.t)
    m.dprey, m.dpredators = DerivativeVar(m.prey), DerivativeVar(m.predators)
    m.prey[0].fix(0.5)
    m.predators[0].fix(0.7)

    def catch(rates, t):
        return sum(rate * m.net.u[t, mode] for mode, rate in enumerate(rates))

    @m.Constraint(m.t)
    def prey_growth(m, t):
        return m.dprey[t] == m.prey[t] * (1 - m.predators[t] - catch(PREY_CATCH, t))

    @m.Constraint(m.t)
    def predator_growth(m, t):
        return m.dpredators[t] == m.predators[t] * (m.prey[t] - 1 - catch(PREDATOR_CATCH, t))

    def imbalance(m, t):
        return 0.5 * ((m.prey[t] - 1) ** 2 + (m.predators[t] - 1) ** 2)

    m.tracking = Integral(m.t, wrt=m.t, rule=imbalance)
    m.cost = pyo.Objective(expr=m.tracking + m.net.penalty)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=cells, scheme="FORWARD")
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(model))
    print(f"J = {pyo.value(model.cost):.6f}, F = {pyo.value(model.tracking):.6f}")
    for start, end, mode in model.net.segments():
        print(f"{start:6.2f} to {end:6.2f}: net {mode.index(1) + 1}")
