"""The cells' own equations and the recursion on a grid, against independent solutions."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import fsolve
from support import solve, termination, tracking, worst_violation

from benchmarks.models import tank_valve
from pyomo_tvint import TVControl
from pyomo_tvint.methods.cell_equations.cells import COST, Trials
from pyomo_tvint.methods.cell_equations.lanes import VIOLATION
from pyomo_tvint.methods.on_grid.source import Source
from pyomo_tvint.reading.data import Tolerances
from pyomo_tvint.reading.instance import Instance

NETWORK = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "water_network.py"))


def plant_of(model):
    instance = Instance(model, Tolerances(1e-8, 1e-8))
    problem = instance.problem(0, instance.start)
    return Source(problem, 1e9).plant(problem.transcription.guess), problem


def improvements(results, name="grid recursion"):
    return sum(record.improvements for record in results.extra_info.methods if record.name == name)


def hydraulics(hour, volumes, running):
    """The next volumes and the bill of the example's network; None if a limit is broken."""
    pumps, tanks = NETWORK["PUMPS"].values(), list(NETWORK["TANKS"].values())
    main, low, riser, high = (pipe[2] for pipe in NETWORK["PIPES"].values())
    town, village = (NETWORK["DEMAND"][n] * NETWORK["PATTERN"][hour] for n in ("town", "village"))
    levels = [
        floor + volume / area for (floor, area, _), volume in zip(tanks, volumes, strict=True)
    ]

    def inflows(q):
        return np.array([q[0] + q[1] - q[2] - town, q[2] - village])

    def residuals(q):
        below, above = inflows(q) * np.abs(inflows(q)) * [low, high] + levels
        lifts = [below + main * (q[0] + q[1]) ** 2] * 2 + [above + riser * q[2] ** 2 - below]
        each = zip(lifts, pumps, q, running, strict=True)
        return [lift - p[2] * (1 - (x / p[3]) ** 2) if on else x for lift, p, x, on in each]

    flows, _, status, _ = fsolve(residuals, [40.0, 20.0, 20.0], full_output=True, xtol=1e-12)
    after = volumes + 3.6 * inflows(flows)
    if status != 1 and np.abs(residuals(flows)).max() > 1e-8:
        return None
    if flows.min() < -1e-9 or np.any(after < 30) or np.any(after > [tank[2] for tank in tanks]):
        return None
    each = zip(pumps, running, flows, strict=True)
    power = sum(p[2] * (0.003 * p[3] * on + 0.005 * flow) for p, on, flow in each)
    return after, NETWORK["PRICE"][hour] * power


@pytest.fixture(scope="module")
def network_schedules():
    """The cost of every feasible schedule of three hours."""
    first = np.array([tank[2] / 2 for tank in NETWORK["TANKS"].values()])
    labels = [((), first, 0.0)]
    for hour in range(3):
        labels = [
            ((*schedule, running), found[0], cost + found[1])
            for schedule, volumes, cost in labels
            for running in itertools.product((0, 1), repeat=3)
            if (found := hydraulics(hour, volumes, running))
        ]
    return {
        schedule: cost + 0.3 * np.abs(np.diff(schedule, axis=0)).sum()
        for schedule, volumes, cost in labels
        if np.all(volumes >= first)
    }


@pytest.mark.parametrize("big_m", [True, False])
def test_both_forms_of_a_network_reach_the_optimum(network_schedules, big_m):
    model = NETWORK["build"](3, big_m)
    results = solve(model)
    assert termination(results) == "locallyOptimal" and worst_violation(model) < 1e-6
    assert pyo.value(model.cost) == pytest.approx(min(network_schedules.values()), rel=1e-7)
    assert improvements(results) > 0


@pytest.mark.parametrize("most_nodes", [128, 1])
def test_rules_hold_whether_or_not_the_tables_know_them(network_schedules, most_nodes, monkeypatch):
    monkeypatch.setattr("pyomo_tvint.methods.on_grid.rule_states._MOST_NODES", most_nodes)
    model = NETWORK["build"](3, max_dwell={1: 1})
    assert improvements(solve(model)) > 0
    allowed = [
        cost for on, cost in network_schedules.items() if np.max(np.add(on[1:], on[:-1])) <= 1
    ]
    assert min(allowed) > min(network_schedules.values())
    assert pyo.value(model.cost) == pytest.approx(min(allowed), rel=1e-7)


@pytest.mark.parametrize("big_m", [True, False])
def test_a_mode_leaves_the_network_no_decision(big_m):
    plant, _ = plant_of(NETWORK["build"](4, big_m))
    assert plant.cells.axes == 2 and not plant.cells.decisions.any()
    volumes, count = np.array([400.0, 170.0]), len(plant.moves.modes)
    states = volumes[:, None].repeat(count, axis=1)
    results = plant.cells.solve(Trials(np.full(count, 2), np.arange(count), states, 0 * states))
    for running, found in zip(plant.moves.modes, results.T, strict=True):
        after, bill = hydraulics(2, volumes, running)
        assert found[VIOLATION] == 0
        assert [found[COST], *found[-2:]] == pytest.approx([bill, *after], abs=1e-6)


@pytest.mark.parametrize("scheme", ["FORWARD", "BACKWARD", "LAGRANGE-RADAU"])
def test_the_cells_add_up_to_the_simulation(scheme):
    plant, problem = plant_of(tracking(scheme))
    modes = np.random.default_rng(0).integers(len(plant.moves.modes), size=len(plant.stages))
    state, total = np.zeros((plant.cells.axes, 1)), plant.cells.cut.offsets[-1]
    for stage, mode in zip(plant.stages, modes, strict=True):
        results = plant.cells.solve(Trials(stage[None], mode[None], state, np.zeros((1, 1))))
        state, total = results[-len(state) :], total + results[COST, 0]
    (smooth,), _ = problem.model.evaluate(problem.values(plant.moves.modes[modes])[None])
    assert total == pytest.approx(smooth, rel=1e-8)


DEMAND = [1.0, 2.5, 0.5, 3.0, 1.5]


def fuel(power):
    """Not convex, and with a kink."""
    return 1.5 + power - 0.4 * abs(power - 2.2)


def engine(budget=None):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, 4)
    m.on = TVControl(time=m.t, levels=[0, 1], beta=0.2, previous=0)
    m.power, m.store = pyo.Var(m.t, bounds=(0, 4)), pyo.Var(range(6), bounds=(0, 3))
    m.store[0].fix(1)
    m.rows = pyo.ConstraintList()
    for t in m.t:
        m.rows.add(m.power[t] >= m.on.u[t])
        m.rows.add(m.power[t] <= 4 * m.on.u[t])
        m.rows.add(m.store[t + 1] == m.store[t] + m.power[t] - DEMAND[t])
    m.rows.add(m.store[5] == 1)
    if budget:
        m.rows.add(sum(m.power[t] ** 2 for t in m.t) <= budget)
    m.cost = pyo.Objective(expr=sum(m.on.u[t] * fuel(m.power[t]) for t in m.t) + m.on.penalty)
    return m


@pytest.mark.parametrize("budget", [None, 23])
def test_decisions_are_as_good_as_any_on_a_lattice(budget):
    """The end condition is an equality, and the budget a sum over the horizon."""
    choices = np.append(0, np.arange(1, 4.01, 0.25))
    powers = np.array(np.meshgrid(*[choices] * 5)).reshape(5, -1).T
    stores, running = 1 + np.cumsum(powers - DEMAND, axis=1), 1 * (powers > 0)
    is_feasible = (stores.min(axis=1) >= 0) & (stores.max(axis=1) <= 3) & (stores[:, -1] == 1)
    is_feasible &= (powers**2).sum(axis=1) <= (budget or np.inf)
    costs = running * fuel(powers) + 0.2 * np.abs(np.diff(running, axis=1, prepend=0))
    model = engine(budget)
    assert improvements(solve(model)) > 0 and worst_violation(model) < 1e-6
    assert pyo.value(model.cost) <= costs.sum(axis=1)[is_feasible].min() + 1e-6


def test_a_fleet_with_decisions_is_decomposed():
    """Each heater must make 2 units of heat, and the feeder carries only two of them at once."""
    prices, m = [1.0, 4.0, 2.0, 3.0, 5.0], pyo.ConcreteModel()
    m.t, m.units = pyo.RangeSet(0, 4), pyo.RangeSet(0, 3)
    m.on = TVControl(m.units, time=m.t, levels=[0, 1], beta=0)
    m.part, m.heat = pyo.Var(m.units, m.t, bounds=(0, 1)), pyo.Var(m.units, range(6), bounds=(0, 3))
    m.heat[:, 0].fix(0)
    m.rows = pyo.ConstraintList()
    for unit, t in m.part:
        m.rows.add(m.part[unit, t] <= m.on[unit].u[t])
        m.rows.add(m.heat[unit, t + 1] == m.heat[unit, t] + m.part[unit, t])
    m.full = pyo.Constraint(m.units, rule=lambda m, unit: m.heat[unit, 5] >= 2)
    power = [sum(m.on[k].u[t] + 0.1 * m.part[k, t] ** 2 for k in m.units) for t in m.t]
    m.feeder = pyo.Constraint(m.t, rule=lambda m, t: power[t] <= 2.5)
    m.cost = pyo.Objective(expr=sum(prices[t] * power[t] for t in m.t))
    assert improvements(solve(m), "decomposition") > 0 and worst_violation(m) < 1e-6
    assert pyo.value(m.cost) == pytest.approx(2 * 1.1 * (1 + 2 + 3 + 4), rel=1e-5)


@pytest.mark.parametrize(("has_total", "modulates"), [(False, True), (True, True), (False, False)])
def test_units_that_share_a_rising_tariff_spread_their_load(has_total, modulates):
    """Each of four heaters must run at full power in one of four cells, and so each in its own."""
    m = pyo.ConcreteModel()
    m.t, m.units = pyo.RangeSet(0, 3), pyo.RangeSet(0, 3)
    m.on = TVControl(m.units, time=m.t, levels=[0, 1], beta=0)
    m.part, m.heat = pyo.Var(m.units, m.t, bounds=(0, 1)), pyo.Var(m.units, range(5), bounds=(0, 3))
    m.heat[:, 0].fix(0)
    m.heat[:, 4].setlb(1)
    m.rows = pyo.ConstraintList()
    for unit, t in m.part:
        part, on = m.part[unit, t], m.on[unit].u[t]
        m.rows.add(part <= on if modulates else part == on)
        m.rows.add(m.heat[unit, t + 1] == m.heat[unit, t] + m.part[unit, t])
    power = [sum(m.on[k].u[t] + m.part[k, t] ** 2 / 10 for k in m.units) for t in m.t]
    if has_total:
        m.total = pyo.Var(m.t, bounds=(0, 10))
        m.meter = pyo.Constraint(m.t, rule=lambda m, t: m.total[t] == power[t])
    m.cost = pyo.Objective(expr=sum((m.total if has_total else power)[t] ** 2 for t in m.t))
    solve(m)
    assert worst_violation(m) < 1e-6
    assert pyo.value(m.cost) == pytest.approx(4 * 1.1**2, rel=1e-5)


def test_a_cycle_with_a_free_period_comes_near_the_optimum():
    """A heater keeps a room within a band, which loses heat as the square of its temperature."""
    cells, m = 10, pyo.ConcreteModel()
    prices = 2 + np.cos(2 * np.pi * np.arange(cells) / cells)
    m.t = pyo.RangeSet(0, cells - 1)
    m.on = TVControl(time=m.t, levels=[0, 1], beta=0.05)
    m.period, m.room = pyo.Var(bounds=(1, 1.2)), pyo.Var(range(cells + 1), bounds=(1, 2))
    m.rows = pyo.ConstraintList()
    for t in m.t:
        rate = 3 * m.on.u[t] - m.room[t] ** 2
        m.rows.add(m.room[t + 1] == m.room[t] + m.period / cells * rate)
    m.rows.add(m.room[cells] == m.room[0])
    m.cost = pyo.Objective(expr=sum(prices[t] * m.on.u[t] for t in m.t) + m.on.penalty)

    schedules = np.array(list(itertools.product((0, 1), repeat=cells)))
    steps, room, rooms = np.linspace(1, 1.2, 21)[:, None] / cells, np.ones(len(schedules)), []
    for on in np.tile(schedules.T, (40, 1)):  # until the cycle has settled
        rooms.append(room := room + steps * (3 * on - room**2))
    is_feasible = (np.min(rooms[-cells:], axis=0) >= 1).any(axis=0)
    costs = schedules @ prices + 0.05 * np.abs(np.diff(schedules)).sum(axis=1)
    results = solve(m)
    assert worst_violation(m) < 1e-6
    assert pyo.value(m.cost) == pytest.approx(costs[is_feasible].min(), rel=0.01)
    assert [
        record.calls > 0 for record in results.extra_info.methods if record.name == "cycles"
    ] == [True]


def test_the_grid_backs_up_a_rounding_that_ends_far_above_the_relaxation():
    """On four long cells, the roundings and their neighbours cost a fifth more than the best."""

    def fixed(levels):
        m = tank_valve.build(4)
        for variable, level in zip(list(m.pump.u.values())[1:], levels, strict=True):
            variable.fix(level)
        return solve(m).extra_info.J

    m = tank_valve.build(4)
    assert pytest.approx(fixed([1, 1, 0, 1]), rel=1e-6) == solve(m).extra_info.J
    assert worst_violation(m) <= 1e-6
