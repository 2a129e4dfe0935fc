"""A diesel generator and a battery supply an island for a day, on the least fuel.

The generator's efficiency is a measured table of its power and of the air's temperature. It is poor
at low load, so the generator runs in bursts near its best point. All data is synthetic.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl, interpolant

POWER, AIR = [10, 20, 35, 50, 65, 80], [10, 25, 40]  # kW, deg C
EFFICIENCY = [
    [0.19, 0.18, 0.17],
    [0.27, 0.26, 0.24],
    [0.33, 0.32, 0.30],
    [0.37, 0.36, 0.33],
    [0.38, 0.36, 0.32],
    [0.36, 0.33, 0.28],
]
HEATING_VALUE = 9.8  # kWh per litre
LOSS = 0.002  # kW per kW^2 that the battery gives or takes


def build(hours=24):
    hour = np.arange(hours)
    air = 24 - 10 * np.cos(np.pi * (hour - 3) / 12)
    demand = 26 - 9 * np.cos(np.pi * (hour - 5) / 12) + 14 * np.exp(-((hour % 24 - 19) ** 2) / 4)
    efficiency = interpolant((POWER, AIR), EFFICIENCY)

    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, hours - 1)
    m.generator = TVControl(time=m.t, levels=[0, 1], previous=0, switch_cost={(0, 1): 1.5})
    m.power = pyo.Var(m.t, bounds=(0, POWER[-1]), initialize=40)  # kW
    m.drawn = pyo.Var(m.t, bounds=(-45, 45), initialize=0)  # kW out of the battery
    m.charge = pyo.Var(range(hours + 1), bounds=(20, 150), initialize=80)  # kWh
    m.charge[0].fix()
    on = m.generator.u

    m.least = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] >= POWER[0] * on[t])
    m.most = pyo.Constraint(m.t, rule=lambda m, t: m.power[t] <= POWER[-1] * on[t])

    @m.Constraint(m.t)
    def bus(m, t):
        return m.power[t] + m.drawn[t] - LOSS * m.drawn[t] ** 2 == demand[t]

    m.battery = pyo.Constraint(m.t, rule=lambda m, t: m.charge[t + 1] == m.charge[t] - m.drawn[t])
    m.refill = pyo.Constraint(expr=m.charge[hours] >= m.charge[0])
    burnt = sum(m.power[t] / efficiency(m.power[t], air[t]) for t in m.t)  # kWh
    m.fuel = pyo.Objective(expr=burnt / HEATING_VALUE + m.generator.penalty)  # litres
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(model))
    print(f"J = {pyo.value(model.fuel):.1f} litres")
    for first, last, level in model.generator.segments():
        if level:
            powers = [model.power[t].value for t in range(first, last + 1)]
            print(f"{first:2d} h to {last + 1:2d} h: {min(powers):.0f} to {max(powers):.0f} kW")
