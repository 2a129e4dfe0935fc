"""Schedule the pumps of a small drinking-water network for a day, at the least cost of power.

Two unequal pumps lift water from a well into a main, which supplies the town and a low tank. A
booster draws on the main for a high tank and the village on the hill. Heads are in m, flows in L/s
and volumes in m3. All data is synthetic.
"""

import numpy as np
import pyomo.environ as pyo

from pyomo_tvint import TVControl

# From, to, and r: the head falls by r q |q|.
PIPES = {
    "main": ("station", "town", 0.002),
    "low": ("town", "low tank", 0.003),
    "riser": ("boosted", "village", 0.01),
    "high": ("village", "high tank", 0.012),
}
# From, to, the head at no flow, and the flow at no head.
PUMPS = {
    "large": ("well", "station", 85, 110),
    "small": ("well", "station", 80, 65),
    "booster": ("town", "boosted", 55, 48),
}
TANKS = {"low tank": (55, 180, 900), "high tank": (85, 60, 300)}  # floor, area, capacity
DEMAND = {"station": 0, "town": 32, "boosted": 0, "village": 10}  # on average
HOUR = np.arange(24)
PATTERN = 1 - 0.45 * np.cos(np.pi * (HOUR - 3) / 12) - 0.25 * np.cos(np.pi * (HOUR - 2) / 6)
PRICE = 0.2 - 0.06 * np.cos(np.pi * (HOUR - 3) / 12) - 0.05 * np.cos(np.pi * (HOUR - 2) / 6)
BIG_M = 250  # more than any difference of heads


def build(hours=24, big_m=True, **rules):
    m, links = pyo.ConcreteModel(), PIPES | PUMPS
    m.t = pyo.RangeSet(0, hours - 1)
    m.pump = TVControl(list(PUMPS), time=m.t, levels=[0, 1], beta=0.3, **rules)
    m.flow = pyo.Var(list(links), m.t, bounds=lambda m, k, t: (0 if k in PUMPS else -150, 150))
    m.head = pyo.Var(list(DEMAND), m.t, bounds=(20, 150))
    m.volume = pyo.Var(list(TANKS), range(hours + 1), bounds=lambda m, n, t: (30, TANKS[n][2]))
    for name, (_, _, capacity) in TANKS.items():
        m.volume[name, 0].fix(capacity / 2)

    def head(node, t):
        if node in TANKS:
            return TANKS[node][0] + m.volume[node, t] / TANKS[node][1]
        return m.head[node, t] if node in DEMAND else 0

    def inflow(node, t):
        arriving = sum(m.flow[k, t] for k, link in links.items() if link[1] == node)
        return arriving - sum(m.flow[k, t] for k, link in links.items() if link[0] == node)

    m.rows, bill = pyo.ConstraintList(), 0
    for t in m.t:
        for node, demand in DEMAND.items():
            m.rows.add(inflow(node, t) == demand * PATTERN[t])
        for node in TANKS:
            m.rows.add(m.volume[node, t + 1] == m.volume[node, t] + 3.6 * inflow(node, t))
        for name, (start, end, resistance) in PIPES.items():
            flow = m.flow[name, t]
            m.rows.add(head(start, t) - head(end, t) == resistance * flow * abs(flow))
        for name, (start, end, shutoff, runout) in PUMPS.items():
            on, flow = m.pump[name].u[t], m.flow[name, t]
            off_curve = head(end, t) - head(start, t) - shutoff * (1 - (flow / runout) ** 2)
            if big_m:  # both forms give the same answer
                m.rows.add(flow <= runout * on)
                m.rows.add(off_curve <= BIG_M * (1 - on))
                m.rows.add(off_curve >= -BIG_M * (1 - on))
            else:
                m.rows.add(on * off_curve + (1 - on) * flow == 0)
            bill += PRICE[t] * shutoff * (0.003 * runout * on + 0.005 * flow)
    m.refill = pyo.Constraint(list(TANKS), rule=lambda m, n: m.volume[n, hours] >= m.volume[n, 0])
    m.cost = pyo.Objective(expr=bill + sum(pump.penalty for pump in m.pump.values()))
    return m


if __name__ == "__main__":
    model = build()
    pyo.assert_optimal_termination(pyo.SolverFactory("tvint_tr").solve(model))
    print(f"J = {pyo.value(model.cost):.2f}")
    for name, pump in model.pump.items():
        print(f"{name:8}", "".join("#" if pump.u[t].value else "." for t in model.t))
