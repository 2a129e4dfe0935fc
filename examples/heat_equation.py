"""A rod with cold ends and two multi-stage heaters, which should follow a moving warm spot."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tvint import TVControl

HEATER_POSITION = {"left": 0.3, "right": 0.7}
DIFFUSIVITY = 0.05


def bump(x, centre, width):
    return math.exp(-(((x - centre) / width) ** 2))


def build(steps=100, points=25, beta=2e-4):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=np.linspace(0, 5, steps + 1).tolist())
    m.x = ContinuousSet(initialize=np.linspace(0, 1, points).tolist())
    m.heater = TVControl(list(HEATER_POSITION), time=m.t, levels=[0, 1, 2, 3], beta=beta)
    m.temperature = pyo.Var(m.t, m.x)
    m.rate = DerivativeVar(m.temperature, wrt=m.t)
    m.curvature = DerivativeVar(m.temperature, wrt=(m.x, m.x))
    m.temperature[0, :].fix(0)
    m.temperature[:, 0].fix(0)
    m.temperature[:, 1].fix(0)

    @m.Constraint(m.t, m.x)
    def conduction(m, t, x):
        if t == 0 or x in (0, 1):
            return pyo.Constraint.Skip
        heat = sum(bump(x, at, 0.1) * m.heater[name].u[t] for name, at in HEATER_POSITION.items())
        return m.rate[t, x] == DIFFUSIVITY * m.curvature[t, x] + heat

    discretize = pyo.TransformationFactory("dae.finite_difference").apply_to
    discretize(m, wrt=m.x, nfe=points - 1, scheme="CENTRAL")
    discretize(m, wrt=m.t, nfe=steps, scheme="BACKWARD")

    misfit = sum(
        (m.temperature[t, x] - bump(x, 0.2 + 0.12 * t, 0.3)) ** 2 for t in m.t for x in m.x
    )
    switching = sum(heater.penalty for heater in m.heater.values())
    m.cost = pyo.Objective(expr=misfit / (steps * points) + switching)
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(model))
    print(f"J = {pyo.value(model.cost):.6f}")
    for name, heater in model.heater.items():
        stages = (f"stage {level} until {end:.2f}" for _, end, level in heater.segments())
        print(f"{name}: {', '.join(stages)}")
