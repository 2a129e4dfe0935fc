"""A day of a town whose ring main joins two towers, with a booster to a third on a hill.

Flows are in L/s, heads in m and volumes in m3. The pipes follow Hazen and Williams. A pump's curve
is a pair of big-M rows, and its efficiency is a table of its flow.
"""

import pyomo.environ as pyo

from pyomo_tvint import TVControl, interpolant

BEST, BOUND, RELAXED = 170.3253, None, None
ORIGIN = (
    "BEST: tvint_tr; not proved. Without it, 172.0216: a beam of 5,000 tank levels, with the "
    "hydraulics of each hour by Newton's method."
)

USE = [0.5, 0.4, 0.4, 0.4, 0.6, 0.9, 1.4, 1.5, 1.3, 1.1, 1, 1.1]
USE += [1.3, 1.2, 1, 0.9, 1, 1.3, 1.6, 1.4, 1.1, 0.9, 0.7, 0.6]
TARIFF = [0.09] * 7 + [0.21] * 4 + [0.12] * 5 + [0.27] * 5 + [0.15] * 3  # per kWh
WELLS = {"river": 12, "spring": 30}  # head
# floor, area, and the least, greatest and first depth
TOWERS = {"east": (64, 160, 1, 6, 3), "west": (65, 110, 1, 5, 3), "hill": (98, 60, 0.5, 4, 2)}
# mean demand, least head
NODES = {"works": (0, 0), "a": (18, 52), "b": (14, 52), "c": (16, 52), "d": (12, 52), "e": (9, 90)}
PIPES = [  # from, to, length, diameter
    *(("works", "a", 1400, 0.3), ("a", "b", 900, 0.25), ("b", "c", 1200, 0.2)),
    *(("c", "d", 800, 0.2), ("d", "a", 1500, 0.2), ("b", "east", 600, 0.25)),
    *(("d", "west", 700, 0.2), ("e", "hill", 500, 0.15)),
]
PUMPS = [  # from, to, head at no flow, its fall per squared flow, greatest flow
    *(("river", "works", 78, 0.005, 115), ("river", "works", 72, 0.012, 75)),
    *(("spring", "c", 55, 0.015, 60), ("c", "e", 56, 0.025, 45)),
]
EFFICIENCY = interpolant([0, 0.2, 0.4, 0.55, 0.7, 1], [0.2, 0.55, 0.76, 0.82, 0.76, 0.4])


def build(hours=24):
    m = pyo.ConcreteModel()
    m.t, m.points = pyo.RangeSet(0, hours - 1), pyo.RangeSet(0, hours)
    m.pumps, m.pipes = pyo.RangeSet(0, len(PUMPS) - 1), pyo.RangeSet(0, len(PIPES) - 1)
    m.pump = TVControl(m.pumps, time=m.t, levels=[0, 1], beta=0.3)
    m.lifted = pyo.Var(m.t, m.pumps, bounds=lambda m, t, k: (0, PUMPS[k][4]), initialize=20)
    m.flow = pyo.Var(m.t, m.pipes, bounds=(-200, 200), initialize=10)
    m.head = pyo.Var(m.t, NODES, bounds=lambda m, t, n: (NODES[n][1], 160), initialize=95)
    m.volume = pyo.Var(m.points, TOWERS)
    for (t, n), volume in m.volume.items():
        _, area, least, most, first = TOWERS[n]
        volume.bounds = area * (first if t == hours else least), area * most
        volume.value, volume.fixed = area * first, t == 0

    def head(t, n):
        if n in TOWERS:
            return TOWERS[n][0] + m.volume[t, n] / TOWERS[n][1]
        return WELLS[n] if n in WELLS else m.head[t, n]

    def inflow(t, n):
        links = [*zip(PIPES, m.flow[t, :], strict=True), *zip(PUMPS, m.lifted[t, :], strict=True)]
        return sum(q if link[1] == n else -q for link, q in links if n in link[:2])

    m.network, cost = pyo.ConstraintList(), sum(pump.penalty for pump in m.pump.values())
    for t in m.t:
        for n, (demand, _) in NODES.items():
            m.network.add(inflow(t, n) == demand * USE[t % 24])
        for n in TOWERS:
            m.network.add(m.volume[t + 1, n] == m.volume[t, n] + 3.6 * inflow(t, n))
        for k, (start, end, length, diameter) in enumerate(PIPES):
            resistance, q = 10.67 * length / (120**1.852 * diameter**4.87), m.flow[t, k] / 1000
            m.network.add(head(t, start) - head(t, end) == resistance * q * (q**2 + 1e-8) ** 0.426)
        for k, (start, end, shutoff, fall, most) in enumerate(PUMPS):
            on, q = m.pump[k].u[t], m.lifted[t, k]
            rise = shutoff - fall * q**2
            m.network.add(q <= most * on)
            m.network.add(head(t, end) - head(t, start) - rise <= 250 * (1 - on))
            m.network.add(head(t, end) - head(t, start) - rise >= -250 * (1 - on))
            cost += TARIFF[t % 24] * 9.81e-3 * q * rise / EFFICIENCY(q / most)
    m.cost = pyo.Objective(expr=cost)
    return m
