"""A three-stage heat pump keeps a building comfortable at the least cost.

The day is planned once, and then run in closed loop against weather that the forecast missed.
All data is synthetic. The hours to run may be given on the command line.
"""

import sys

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

STEP = 0.25  # hours
HORIZON = 96  # steps
HEAT_PER_STAGE = 2.5  # kW
COMFORT = (20.0, 23.0)  # degrees Celsius


def price(step):
    """Per kWh, with a morning and an evening peak."""
    hour = step * STEP % 24
    return 0.2 + 0.15 * np.exp(-((hour - 8) ** 2) / 4) + 0.25 * np.exp(-((hour - 19) ** 2) / 6)


def outdoor_forecast(step):
    return 2 - 5 * np.cos(2 * np.pi * (step * STEP - 3) / 24)


def advance(air, floor, stage, outdoor):
    """One step of the building, for numbers and for Pyomo variables alike."""
    to_air, to_outside = 1.2 * (floor - air), 0.2 * (air - outdoor)
    return (
        air + STEP * (to_air - to_outside) / 2.0,
        floor + STEP * (HEAT_PER_STAGE * stage - to_air) / 6.0,
    )


def build():
    m = pyo.ConcreteModel()
    m.steps, m.points = pyo.RangeSet(0, HORIZON - 1), pyo.RangeSet(0, HORIZON)
    m.price = pyo.Param(m.steps, mutable=True, initialize=lambda m, k: price(k))
    m.outdoor = pyo.Param(m.steps, mutable=True, initialize=lambda m, k: outdoor_forecast(k))
    m.pump = TVControl(time=m.steps, levels=[0, 1, 2, 3], beta=0.05, min_dwell=4, previous=1)
    m.air, m.floor = pyo.Var(m.points), pyo.Var(m.points)
    m.air[0].fix(21.0)
    m.floor[0].fix(24.0)

    @m.Constraint(m.steps, [0, 1])
    def building(m, k, state):
        following = advance(m.air[k], m.floor[k], m.pump.u[k], m.outdoor[k])
        return (m.air, m.floor)[state][k + 1] == following[state]

    # The first hour is left out: it may already be decided, and a plan must exist all the same.
    @m.Constraint(pyo.RangeSet(5, HORIZON))
    def comfort(m, k):
        return COMFORT[0], m.air[k], COMFORT[1]

    m.heat_in_store = pyo.Constraint(expr=m.floor[HORIZON] >= 24)

    def electricity(k):  # higher stages and colder air are less efficient
        stage = m.pump.u[k]
        return STEP * HEAT_PER_STAGE * stage * (1 + 0.08 * stage) / (3.8 + 0.08 * m.outdoor[k])

    m.bill = pyo.Expression(expr=sum(m.price[k] * electricity(k) for k in m.steps))
    m.cost = pyo.Objective(expr=m.bill + m.pump.penalty)
    return m


def closed_loop(m, solver, hours=24, seed=0):
    """Run the first hour of each plan, measure, and plan again. Yields (stage, air) per step."""
    weather = np.random.default_rng(seed)
    air, floor, hour = m.air[0].value, m.floor[0].value, round(1 / STEP)
    for now in range(0, hours * hour, hour):
        plan, surprise = m.pump.trajectory(), weather.normal(0, 0.5)
        for k, stage in enumerate(plan[:hour]):
            air, floor = advance(air, floor, stage, outdoor_forecast(now + k) + surprise)
            yield stage, air
        m.pump.shift(hour)
        m.air[0].fix(air)
        m.floor[0].fix(floor)
        m.price.store_values({k: price(now + hour + k) for k in m.steps})
        m.outdoor.store_values({k: outdoor_forecast(now + hour + k) for k in m.steps})
        solver.solve(m)  # the equations are not read again


if __name__ == "__main__":
    model, solver = build(), pyo.SolverFactory("tvint_tr")
    pyo.assert_optimal_termination(solver.solve(model))
    print(f"The plan for the day costs {pyo.value(model.bill):.2f}:")
    for first, last, stage in model.pump.segments():
        print(f"  {first * STEP:5.2f} h to {(last + 1) * STEP:5.2f} h: stage {stage}")

    stages, temperatures = zip(*closed_loop(model, solver, *map(int, sys.argv[1:])), strict=True)
    print(f"In closed loop: {''.join(map(str, stages))}")
    print(f"The air stayed between {min(temperatures):.2f} and {max(temperatures):.2f} degrees.")
