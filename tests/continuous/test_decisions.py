"""Whatever the equalities leave free is optimized beside the controls."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import DEMAND, boiler, boiler_optimum, maximizing
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.optimize import minimize_scalar
from support import (
    PLAIN,
    SCHEMES,
    discretize,
    global_optimum,
    priced,
    snapshot,
    solve,
    solved,
    tracking,
    variation,
)

from benchmarks.plants import solver_with
from pyomo_tvint import ModelError, TVControl


def close(value):
    return pytest.approx(value, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(
    "rules", [{}, {"min_dwell": 3, "previous": 1, "held_for": 1}, {"switch_cost": {(0, 1): 2}}]
)
def test_dispatch(rules):
    best = boiler_optimum(**rules)
    assert solved(boiler(**rules)) == close(best)
    assert solved(maximizing(boiler(**rules))) == close(-best)


@pytest.mark.parametrize("retention", [0.9, 1])
def test_a_cyclic_store(retention):
    m = boiler()
    for t in m.t:
        supply = m.load_[t] + m.bought[t] - m.demand[t]
        m.balance[t] = m.level[t] == retention * m.level[t - 1] + supply
    m.level[0].unfix()
    m.cycle = pyo.Constraint(expr=m.level[0] == m.level[6])
    assert solved(m) == close(boiler_optimum(cyclic=True, retention=retention))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_lossless_cycle_leaves_the_level_of_the_store_to_the_objective(scheme):
    m = tracking(scheme, cells=6, levels=[0, 1])
    for t in m.t:
        m.ode[t].set_value(m.dx[t] == m.c.u[t] - 0.5)
    m.x[0].unfix()
    m.cycle = pyo.Constraint(expr=m.x[0] == m.x[3])
    ends = list(m.t.get_finite_elements())
    m.cost.set_value(sum((m.x[t] - math.sin(2 * t)) ** 2 for t in ends) + m.c.penalty)
    best = math.inf
    for u in set(itertools.permutations([0, 0, 0, 1, 1, 1])):
        misfit = np.cumsum([0, *(np.array(u) - 0.5) / 2]) - np.sin(2 * np.array(ends))
        best = min(best, len(ends) * misfit.var() + 0.01 * variation(u))
    assert solved(m) == close(best)


def test_a_convex_cost_of_the_load():
    """Without a store the cells are independent, and each load has a closed form."""
    m = boiler(curvature=0.3)
    m.level[:].fix(0)

    def cost(demand, price, on):
        if on and demand < 1.5:
            return math.inf
        load = on * np.clip((3.7 - price) / 0.6, 1.5, min(3, demand))
        return price * load + 0.3 * load**2 + 3.7 * (demand - load) + 0.8 * on

    prices = [price.value for price in m.price.values()]
    schedules = itertools.product([0, 1], repeat=6)
    best = min(sum(map(cost, DEMAND, prices, u)) + 0.3 * variation(u) for u in schedules)
    assert solved(m) == close(best)


def tank(levels=(0, 1, 2), cells=6):
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(cells)
    m.c = TVControl(time=m.t, levels=levels, beta=0.05)
    m.x = pyo.Var(range(cells + 1))
    m.x[0].fix(0)
    return m


def test_slacks_on_a_comfort_band():
    m, floor = tank(), [1.5, 0, 2.4, 4, 0, 1]
    m.slack = pyo.Var(m.t, domain=pyo.NonNegativeReals)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 0.5 * m.x[t - 1] + m.c.u[t])
    m.band = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] + m.slack[t] >= floor[t - 1])
    m.cost = pyo.Objective(expr=sum(m.c.u[:]) + 1.7 * sum(m.slack[:]) + m.c.penalty)

    def cost(u):
        heat = np.convolve(u, 0.5 ** np.arange(6))[:6]
        return sum(u) + 1.7 * (floor - heat).clip(0).sum() + 0.05 * variation(u)

    assert solved(m) == close(min(map(cost, itertools.product(range(3), repeat=6))))


@pytest.mark.parametrize("free", ["gain", "start"])
def test_a_parameter_or_the_initial_state_is_fitted(free):
    m, wanted = tank(levels=[0, 1]), np.array([0.9, 1.6, 1.4, 1.1, 2.0, 2.6])
    m.gain = pyo.Var(bounds=(0, 5), initialize=1)
    m.gain.fix() if free == "start" else None
    m.x[0].unfix() if free == "start" else None
    m.fill = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] == 0.8 * m.x[t - 1] + m.gain * m.c.u[t])
    m.cost = pyo.Objective(expr=sum((m.x[t] - wanted[t - 1]) ** 2 for t in m.t) + m.c.penalty)

    def cost(u):
        response = np.convolve(u, 0.8 ** np.arange(6))[:6]
        known, unit = (0, response) if free == "gain" else (response, 0.8 ** np.arange(1, 7))
        fit = unit * np.linalg.lstsq(unit[:, None], wanted - known, rcond=None)[0]
        return ((known + fit - wanted) ** 2).sum() + 0.05 * variation(u)

    assert solved(m) == close(min(map(cost, itertools.product([0, 1], repeat=6))))


def test_the_log_names_the_decisions_so_that_a_forgotten_equation_shows(capsys):
    m = tracking()
    complete = solved(m)
    m.x[0].unfix()
    assert solved(m, tee=True) < complete
    assert "Decisions beside the controls: x[0]\n" in capsys.readouterr().out


def rocket_car():
    """From rest to rest over a distance of 1 takes 2 at an acceleration of 1."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.c = TVControl(time=m.t, levels=[-1, 0, 1], beta=0.01)
    m.duration = pyo.Var(bounds=(0.1, 10), initialize=1)
    m.x, m.v = pyo.Var(m.t), pyo.Var(m.t)
    m.dx, m.dv = DerivativeVar(m.x), DerivativeVar(m.v)
    m.x[0].fix(0)
    m.v[0].fix(0)
    m.move = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.duration * m.v[t])
    m.push = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.duration * m.c.u[t])
    m.cost = pyo.Objective(expr=m.duration + m.c.penalty)
    discretize(m, "LAGRANGE-RADAU", 8)
    return m


@pytest.mark.parametrize("arrival", ["equalities", "inequalities", "fixed"])
def test_a_free_final_time(arrival):
    m = rocket_car()
    if arrival == "fixed":
        m.x[1].fix(1)
        m.v[1].fix(0)
    elif arrival == "equalities":
        m.there, m.still = pyo.Constraint(expr=m.x[1] == 1), pyo.Constraint(expr=m.v[1] == 0)
    else:
        m.there, m.still = pyo.Constraint(expr=m.x[1] >= 1), pyo.Constraint(expr=m.v[1] <= 0)
    assert solved(m) == close(2.02)
    assert m.c.trajectory().tolist() == [1] * 4 + [-1] * 4


def test_an_equation_that_a_level_switches_off():
    """A running pump sets the head; otherwise it is free, and its bound is best."""
    wanted = [2.2, 0.4, 1.9, 3.5]
    m = priced([-0.5] * 4, levels=[0, 1], beta=0.05)
    m.head = pyo.Var(m.t, bounds=(0, 3))
    m.curve = pyo.Constraint(m.t, rule=lambda m, t: m.c.u[t] * (m.head[t] - 2) == 0)
    m.cost.expr += sum((m.head[t] - wanted[t - 1]) ** 2 for t in m.t)
    assert solved(m) == close(-1 + 0.2**2 + 0.1**2 + 0.5**2 + 3 * 0.05)
    assert [head.value for head in m.head.values()] == pytest.approx([2, 0.4, 2, 3], abs=1e-5)


def test_start_binaries_equal_a_switch_cost():
    m = boiler(previous=0)
    m.start = pyo.Var(m.t, domain=pyo.Binary)
    m.logic = pyo.Constraint(
        m.t, rule=lambda m, t: m.start[t] >= m.c.u[t] - (m.c.u[t - 1] if t > 1 else 0)
    )
    m.cost.expr += 2 * sum(m.start[:])
    assert solved(m) == close(boiler_optimum(previous=0, switch_cost={(0, 1): 2}))


def test_purchases_in_whole_lots():
    m = boiler()
    m.bought.domain = pyo.Integers
    assert solved(m) == close(global_optimum(m))
    assert pyo.value(m.cost) > boiler_optimum() + 0.01
    assert all(lot.value == round(lot.value) for lot in m.bought.values())


def with_tariff(representation):
    m = boiler()
    m.bill = pyo.Var(m.t)
    m.tariff = pyo.Piecewise(
        m.t,
        m.bill,
        m.bought,
        pw_pts=[0, 1, 2, 10],
        f_rule=lambda m, t, amount: {0: 0, 1: 2, 2: 0.5, 10: 9}[amount],
        pw_constr_type="EQ",
        pw_repn=representation,
    )
    m.cost.expr += sum(m.bill[:])
    return m


@pytest.mark.parametrize("representation", ["SOS2", "INC", "CC"])
def test_a_piecewise_tariff(representation):
    assert solved(with_tariff(representation)) == close(global_optimum(with_tariff("DCC")))


@pytest.mark.parametrize(("kind", "weights"), [(1, [1, 2, 3]), (2, [1, 2, 3]), (2, [1, 3, 2])])
def test_special_ordered_sets(kind, weights):
    m, gains = priced([1, -1], levels=[0, 1], beta=0.1), np.array([3, -1, -2])
    m.y = pyo.Var(range(3), bounds=(-1, 2))
    m.choice = pyo.SOSConstraint(var=m.y, sos=kind, weights=dict(enumerate(weights)))
    m.cost.expr -= sum(gain * y for gain, y in zip(gains.tolist(), m.y.values(), strict=True))
    alone = np.maximum(2 * gains, -gains)[np.argsort(weights)]
    assert solved(m) == close(-0.9 - np.convolve(alone, np.ones(kind), "valid").max())


def test_a_member_of_an_ordered_set_needs_bounds():
    m = priced([1, -1], levels=[0, 1], beta=0.1)
    m.y = pyo.Var(range(2), domain=pyo.NonNegativeReals)
    m.choice = pyo.SOSConstraint(var=m.y, sos=1)
    m.cost.expr += m.y[0] + m.y[1]
    with pytest.raises(ModelError, match=r"y\[0\] is a member of choice and has no bound"):
        solve(m)


def test_other_integers_in_a_nonlinear_model_are_refused_with_the_way_out():
    m = boiler(curvature=0.1)
    m.bought[2].domain, m.bought[2].bounds = pyo.Integers, (0, None)
    before = snapshot(m)
    with pytest.raises(ModelError, match=r"bought\[2\].*cost is not linear.*TVControl"):
        solve(m)
    assert snapshot(m) == before


def test_callbacks_inside_the_nlp():
    def lumpy(u):
        return ((u - [1, 1, 0, 1]) ** 2).sum(), 2 * (u - [1, 1, 0, 1])

    m = priced([0.1] * 4, levels=[0, 1], beta=0.05)
    m.y = pyo.Var(initialize=0)
    m.grow = pyo.ExternalFunction(math.exp, lambda arguments, fixed: [math.exp(arguments[0])])
    m.cost.expr += m.grow(m.y) - (1 + sum(m.c.u[:]) / 8) * m.y + m.c.functional(lumpy)
    slope = 1 + 3 / 8
    assert solved(m) == close(0.4 + slope * (1 - math.log(slope)))
    assert m.y.value == close(math.log(slope))


def test_a_control_that_enters_nonlinearly_beside_a_decision():
    m, wanted = priced([0] * 4, levels=[0, 1, 3], beta=0.02), np.array([0.2, 4.1, 0.7, 4.6])
    m.size = pyo.Var(bounds=(0.1, 2))
    misfit = sum((m.size * m.c.u[t] ** 2 - wanted[t - 1]) ** 2 for t in m.t)
    m.cost.expr += misfit + m.size

    def cost(u):
        def of_size(size):
            return ((size * np.square(u) - wanted) ** 2).sum() + size + 0.02 * variation(u)

        return minimize_scalar(of_size, bounds=(0.1, 2), options={"xatol": 1e-8}).fun

    assert solved(m) == close(min(map(cost, itertools.product([0, 1, 3], repeat=4))))


@pytest.mark.parametrize("curvature", [0, 0.1])
def test_redundant_equalities_change_nothing(curvature):
    m = boiler(curvature)
    m.again = pyo.Constraint(m.t, rule=lambda m, t: 2 * m.balance[t].body == 2 * m.balance[t].upper)
    m.known = pyo.Constraint(expr=m.level[0] == 0.4)
    assert solved(m) == close(solved(boiler(curvature)))


def test_our_own_steps_improve_on_the_start_without_highs_on_the_whole_model():
    history = solver_with(only=["polishing"]).solve(boiler(), **PLAIN).extra_info.history
    own = [record.J for record in history if record.move == "trust region"]
    assert min(own) < history[0].J
