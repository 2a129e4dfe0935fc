"""A parallel hybrid bus on a route with stops: which gear, and how much torque from the engine.

Gear 0 opens the clutch and stops the engine. The motor gives the rest of the torque, or the brakes
take it. Fuel comes from a table of speed and torque, and the route has a budget of NOx.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl, interpolant

BEST, BOUND, RELAXED = 295.1015, None, None
ORIGIN = "BEST: tvint_tr; not proved, and no independent search has confirmed it."

STEP = 4  # s
TIME = STEP * np.arange(91)
SPEED = (11 + 3 * np.sin(TIME / 50)) * np.sin(np.pi * TIME / 90) ** 2  # m/s
MEAN = (SPEED[1:] + SPEED[:-1]) / 2
WHEELS = MEAN * (14 * (np.diff(SPEED) / STEP + 0.09) + 0.003 * MEAN**2)  # kW
RATIOS = [0, 15, 24, 40]  # rad/s of the engine for each m/s
SPEEDS, TORQUES = [80, 140, 200, 260], [0, 200, 400, 600]  # rad/s, Nm
FUEL = [[0.3, 1.3, 2.3, 3.6], [0.6, 2.1, 3.6, 5.4], [1.0, 3.2, 5.3, 7.8], [1.6, 4.5, 7.4, 10.9]]
CAPACITY = 7200  # kJ


def build():
    m, fuel = pyo.ConcreteModel(), interpolant((SPEEDS, TORQUES), FUEL)  # g/s
    m.t = pyo.RangeSet(0, len(MEAN) - 1)
    levels = [(int(ratio > 0), ratio) for ratio in RATIOS]
    m.gear = TVControl(time=m.t, levels=levels, beta=0.05, previous=levels[0], min_dwell=2)
    m.torque = pyo.Var(m.t, bounds=(0, 600))
    m.motor = pyo.Var(m.t, bounds=(-60, 70))  # kW
    m.charge = pyo.Var(range(len(MEAN) + 1), bounds=(0.35, 0.75))
    m.charge[0].fix(0.55)
    m.rows, burnt, nox = pyo.ConstraintList(), 0, 0
    for t in m.t:
        on, speed, motor = m.gear.u[t, 0], m.gear.u[t, 1] * MEAN[t], m.motor[t]
        m.rows.add(speed >= SPEEDS[0] * on)
        m.rows.add(speed <= SPEEDS[-1])
        m.rows.add(m.torque[t] <= 600 * on)
        m.rows.add(speed * m.torque[t] / 1000 + motor >= WHEELS[t])
        drawn = 3 + motor + 0.0015 * motor**2 / m.charge[t]
        m.rows.add(m.charge[t + 1] == m.charge[t] - STEP * drawn / CAPACITY)
        burnt += STEP * on * fuel(speed, m.torque[t])
        nox += STEP * speed * (m.torque[t] / 600) ** 3 / 1000
    m.sustain = pyo.Constraint(expr=m.charge[len(MEAN)] >= m.charge[0])
    m.nox = pyo.Constraint(expr=nox <= 9)  # g
    m.fuel = pyo.Objective(expr=burnt + m.gear.penalty)
    return m
