"""Drive a car with four gears over 600 m in the least time, and reach a bend at 15 m/s.

Throttle and brake are continuous. The engine's speed is limited, and each change of gear is charged
a fifth of a second. Time is scaled to [0, 1], and the duration is a decision.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 20.58605, None, 19.82506
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 20.88615151: a simple fixed schedule, with the rest "
    "by IPOPT; feasible, but not near the optimum. RELAXED: IPOPT, without the switching costs "
    "and rules."
)

RATIOS = [3.4, 2.1, 1.45, 1.05]
GEARS = [(1, 0, 0, 0), (0, 1, 0, 0), (0, 0, 1, 0), (0, 0, 0, 1)]
AXLE, WHEEL, MASS = 3.9, 0.31, 1250  # -, m, kg
RED_LINE = 650  # rad/s


def torque(spin):
    return 210 - 0.0009 * (spin - 420) ** 2


def build(cells=80):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.duration = pyo.Var(bounds=(5, 60))
    m.gear = TVControl(time=m.t, levels=GEARS, beta=0.1, previous=GEARS[0])
    m.throttle, m.brake = pyo.Var(m.t, bounds=(0, 1)), pyo.Var(m.t, bounds=(0, 9000))  # -, N
    m.position, m.speed = pyo.Var(m.t), pyo.Var(m.t, bounds=(1, None))
    m.dposition, m.dspeed = DerivativeVar(m.position), DerivativeVar(m.speed)
    m.position[0].fix(0)
    m.speed[0].fix(5)
    gearing = [AXLE * ratio / WHEEL for ratio in RATIOS]

    @m.Constraint(m.t)
    def motion(m, t):
        if t == 0:
            return pyo.Constraint.Skip
        v = m.speed[t]
        pull = sum(m.gear.u[t, g] * k * torque(k * v) for g, k in enumerate(gearing))
        force = 0.9 * m.throttle[t] * pull - m.brake[t] - 0.4 * v**2 - 150
        return m.dspeed[t] == m.duration * force / MASS

    @m.Constraint(m.t)
    def engine_speed(m, t):
        return sum(m.gear.u[t, g] * k for g, k in enumerate(gearing)) * m.speed[t] <= RED_LINE

    m.road = pyo.Constraint(m.t, rule=lambda m, t: m.dposition[t] == m.duration * m.speed[t])
    m.arrive = pyo.Constraint(expr=m.position[1] == 600)
    m.bend = pyo.Constraint(expr=m.speed[1] <= 15)
    m.lap = pyo.Objective(expr=m.duration + m.gear.penalty)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=cells, scheme="BACKWARD")
    return m
