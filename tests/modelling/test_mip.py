"""The exit to other solvers."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from rule_support import obeys, paid
from support import SCHEMES, discretize, global_optimum, priced, snapshot, solve, solved, variation

from pyomo_tvint import ModelError, TVControl


def linear_model(scheme, seed):
    weights = np.random.default_rng(seed).normal(size=2).tolist()
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 3))
    m.c = TVControl(time=m.t, levels=[-1, 0, 2], beta=0.05)
    m.x = pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.c.u[t] - m.x[t])
    m.total = Integral(
        m.t,
        wrt=m.t,
        rule=lambda m, t: weights[0] * pyo.cos(3 * t) * m.x[t] + 0.1 * weights[1] * m.c.u[t],
    )
    m.cost = pyo.Objective(expr=m.total + m.c.penalty)
    discretize(m, scheme, 4)
    return m


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("seed", range(2))
def test_highs_enumeration_and_the_solver_agree_on_linear_models(scheme, seed):
    m, values = linear_model(scheme, seed), []
    for schedule in itertools.product(m.c.levels, repeat=4):
        m.c.set_trajectory(schedule)
        solve(m, max_iter=0)
        values.append(pyo.value(m.cost))
    assert global_optimum(m) == pytest.approx(min(values), abs=1e-7)
    assert solved(m) == pytest.approx(min(values))


def test_the_block_still_reads_the_other_solvers_answer():
    m = priced([-1, 1, -1], levels=[0, 5], beta=0)
    pyo.TransformationFactory("tvint.mip").apply_to(m)
    pyo.SolverFactory("highs").solve(m)
    assert m.c.segments() == [(1, 1, 5), (2, 2, 0), (3, 3, 5)]
    assert pyo.value(m.c.tv) == pytest.approx(10)
    with pytest.raises(ModelError, match=r"c was rewritten by tvint\.mip"):
        solve(m)


@pytest.mark.parametrize(
    "other",
    [
        lambda m, path: pyo.SolverFactory("highs").solve(m),
        lambda m, path: pyo.SolverFactory("appsi_highs").solve(m),
        lambda m, path: SolverFactory("highs").solve(m),
        *(
            lambda m, path, kind=kind: m.write(str(path / f"m.{kind}"))
            for kind in ("lp", "nl", "mps", "gms", "bar")
        ),
    ],
)
@pytest.mark.parametrize("penalized", [True, False])
def test_other_solvers_refuse_an_untransformed_model(other, penalized, tmp_path):
    m = priced([1, -1], levels=[0, 2, 3], beta=0.1)
    if not penalized:
        m.cost.set_value((m.c.u[1] - m.c.u[2]) * 2)
    with pytest.raises(Exception, match=r"(?i)tvint\.mip|nonlinear|degree|linear"):
        other(m, tmp_path)


def test_a_functional_cannot_be_transformed():
    m = priced([1, -1], levels=[0, 1], beta=0.1)
    m.cost.expr += m.c.functional(lambda u: (0.0, 0 * u))
    before = snapshot(m)
    with pytest.raises(ModelError, match=r"cost uses c\.functional"):
        pyo.TransformationFactory("tvint.mip").apply_to(m)
    assert snapshot(m) == before


@pytest.mark.parametrize(("part", "optimum"), [("penalty", -2.6), ("tv", -2.0)])
def test_an_objective_that_is_summed_in_place_from_the_penalty(part, optimum):
    m = pyo.ConcreteModel()
    costs = {"switch_cost": {(0, 1): 0.5}} if part == "penalty" else {}
    m.c = TVControl(time=range(4), levels=[0, 1], beta=0.1, previous=0, **costs)
    cost = getattr(m.c, part)
    for t, price in enumerate([-1, 2, -3, 0.3 if costs else 0]):
        cost += price * m.c.u[t]
    m.cost = pyo.Objective(expr=cost)
    assert global_optimum(m) == pytest.approx(optimum)


@pytest.mark.parametrize(("offset", "levels"), [(0, [0, 2, 3, 4, 5, 9]), (1, [-4, -2, 0, 2, 4, 6])])
def test_many_levels_equal_enumeration_in_each_smaller_form(offset, levels):
    random, others = np.random.default_rng(0), [level for level in levels if level]
    paths = list(itertools.product(levels, repeat=4))
    costs = [
        None,
        {(0, level): 0.7 for level in others},
        {(0, level): 0.3 * abs(level) for level in others} | {(level, 0): 0.4 for level in others},
    ]
    all_rules = [{}, {"min_dwell": {0: 2}}, {"min_dwell": 2}, {"max_switches": 1}, {"max_dwell": 2}]
    for beta, switch_cost, rules in list(itertools.product([0, 0.2], costs, all_rules))[offset::2]:
        rules = rules | {"previous": random.choice(levels), "switch_cost": switch_cost}
        slopes = random.normal(size=4)
        m = priced(slopes, levels=levels, beta=beta, **rules)
        m.total = pyo.Constraint(expr=sum((-1) ** t * m.c.u[t] for t in m.t) == 2)
        admitted = (u for u in paths if u[1] + u[3] - u[0] - u[2] == 2)
        values = [
            slopes @ u + paid(u, beta, **rules) for u in admitted if obeys(u, [1] * 4, **rules)
        ]
        assert global_optimum(m) == pytest.approx(min(values, default=None), abs=1e-6)
        if values:
            assert solved(m, rel_gap=0) == pytest.approx(min(values), abs=1e-6)


@pytest.mark.parametrize(("rules", "most"), [({}, 9), ({"min_dwell": 2}, 150)])
def test_a_cost_for_starts_alone_needs_no_arc_for_each_pair(rules, most):
    levels = [0, *range(6, 35)]
    m = priced([-1, 1, -1], levels=levels, switch_cost={(0, a): 2 for a in levels[1:]}, **rules)
    pyo.TransformationFactory("tvint.mip").apply_to(m)
    assert m.nvariables() <= 3 * most
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.c.tv) == pytest.approx(variation(m.c.trajectory()))


def test_many_levels_keep_an_exact_variation_where_it_is_not_minimized():
    m = priced([0, 0, 0], levels=range(7), beta=1)
    m.cost.sense = pyo.maximize
    assert global_optimum(m) == pytest.approx(12)
    m.cost.sense = pyo.minimize
    m.cost.expr += sum(m.c.u.values())
    m.busy = pyo.Constraint(expr=m.c.tv >= 4)
    assert global_optimum(m) == pytest.approx(6)


@pytest.mark.parametrize("beta", [0, 0.01])
@pytest.mark.parametrize("levels", [range(7), [0, 1, 3, 4, 6]])
def test_the_variation_may_be_put_to_any_use_after_the_transformation(beta, levels):
    m, highs = priced([1, -1, 1], levels=levels, beta=beta), pyo.SolverFactory("highs")
    pyo.TransformationFactory("tvint.mip").apply_to(m)
    m.calm = pyo.Constraint(expr=m.c.tv <= 2)
    highs.solve(m)
    assert m.c.trajectory().tolist() == [0, 1, 0]
    m.calm.deactivate()
    m.cost.deactivate()
    m.restless = pyo.Objective(expr=m.c.tv, sense=pyo.maximize)
    highs.solve(m)
    assert pyo.value(m.c.tv) == pytest.approx(variation(m.c.trajectory())) == 12


def test_params_that_are_equal_today_may_differ_tomorrow():
    m = pyo.ConcreteModel()
    m.start = pyo.Param(range(1, 6), initialize=9, mutable=True)
    costs = {(0, level): 1 * m.start[level] + 1 for level in range(1, 6)}
    m.c = TVControl(time=range(1), levels=range(6), previous=0, switch_cost=costs)
    m.cost = pyo.Objective(expr=m.c.penalty - m.c.u[0])
    pyo.TransformationFactory("tvint.mip").apply_to(m)
    m.start[3] = 0
    pyo.SolverFactory("highs").solve(m)
    assert pyo.value(m.cost) == pytest.approx(-2)
