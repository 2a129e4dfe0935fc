"""Drive an electric car 100 m in 10 s on the least energy, by switching the motor's voltage.

Equations and numbers: "Electric Car" of mintOC (mintoc.de), after Sager, Claeys and Messine (2015).
Here the car may go further than 100 m, and the bridge may also short the motor: with two levels,
no feasible schedule was found on this grid. The limit on the current forces many switches.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_tvint import TVControl

BEST, BOUND, RELAXED = 27515.11, None, 22782.32
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 27816.3811: a beam search over current and speed, "
    "then annealing. RELAXED: IPOPT, without the TV term. Plain sum-up rounding gives 24203.79, "
    "but breaks a limit by 54."
)

VOLTAGE, BATTERY_RESISTANCE = 150, 0.05
RESISTANCE, INDUCTANCE, TORQUE = 0.03, 0.05, 0.27  # of the motor
MASS, TRAVEL = 250, 0.33 / 10  # kg, and metres per radian of the motor


def build(cells=300):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 10))
    m.bridge = TVControl(time=m.t, levels=[-1, 0, 1], beta=5)
    m.current = pyo.Var(m.t, bounds=(-150, 150), initialize=0)  # A
    m.spin = pyo.Var(m.t, initialize=300)  # rad/s
    m.position = pyo.Var(m.t, initialize=50)  # m
    m.energy = pyo.Var(m.t, initialize=0)  # J
    m.dcurrent, m.dspin = DerivativeVar(m.current), DerivativeVar(m.spin)
    m.dposition, m.denergy = DerivativeVar(m.position), DerivativeVar(m.energy)
    for state in (m.current, m.spin, m.position, m.energy):
        state[0].fix(0)

    @m.Constraint(m.t)
    def circuit(m, t):
        drop = RESISTANCE * m.current[t] + TORQUE * m.spin[t]
        return INDUCTANCE * m.dcurrent[t] == VOLTAGE * m.bridge.u[t] - drop

    @m.Constraint(m.t)
    def motion(m, t):
        resistance = MASS * 9.81 * 0.03 + 0.5 * 1.293 * 2 * 0.4 * (TRAVEL * m.spin[t]) ** 2
        return MASS * TRAVEL * m.dspin[t] == TORQUE * m.current[t] / TRAVEL - resistance

    @m.Constraint(m.t)
    def battery(m, t):
        i = m.current[t]
        return m.denergy[t] == VOLTAGE * m.bridge.u[t] * i + BATTERY_RESISTANCE * i**2

    m.road = pyo.Constraint(m.t, rule=lambda m, t: m.dposition[t] == TRAVEL * m.spin[t])
    m.arrive = pyo.Constraint(expr=m.position[10] >= 100)
    m.cost = pyo.Objective(expr=m.energy[10] + m.bridge.penalty)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=cells, ncp=2)
    return m
