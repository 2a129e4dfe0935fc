"""The continuous relaxation: when it is solved, what its value is, and what it cures."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import boiler, maximizing, random_store
from support import PLAIN, priced, run_python, solve, solved, tracking, variation

WANTED = np.array([0.3, 1.4, 0.8, 2.6])


def following(response, **control):
    m = priced(np.zeros(4), beta=0.01, **control)
    m.y = pyo.Var(m.t, initialize=0)
    m.link = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == response(m.c.u[t]))
    m.cost.expr += sum((m.y[t] - WANTED[t - 1]) ** 2 for t in m.t) + 5
    return m


@pytest.mark.parametrize("sense", [1, -1])
def test_an_affine_control_takes_any_value_between_its_levels(sense):
    m = following(lambda u: u, levels=[0, 1, 2])
    info = solve(m if sense > 0 else maximizing(m), relax=True).extra_info
    assert info.relaxed == pytest.approx(sense * (5 + 0.6**2), rel=1e-6)
    assert m.c.trajectory().tolist() == [0, 1, 1, 2]


def test_a_nonlinear_control_mixes_its_levels():
    """Between the levels the response would reach 2.5, but no mixture of them passes 2."""
    m = following(lambda u: u * (3 - u) + 0.25 * u * (u - 1) * (u - 2) ** 2, levels=[0, 1, 2])
    assert solve(m, relax=True).extra_info.relaxed == pytest.approx(5 + 0.6**2, rel=1e-6)


def test_a_vector_control_stays_in_the_hull_of_its_levels():
    m = priced(np.zeros((3, 2)), levels=[(0, 0), (0, 1), (1, 0)], beta=0.01)
    m.cost.expr += sum((m.c.u[t, 0] + m.c.u[t, 1] - 2) ** 2 for t in m.t)
    assert solve(m, relax=True).extra_info.relaxed == pytest.approx(3, rel=1e-6)


def test_the_value_for_a_linear_model_lies_between_the_plain_lp_and_the_optimum():
    m = boiler(beta=0)
    plain = pyo.TransformationFactory("tvint.mip").create_using(m)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(plain)
    pyo.SolverFactory("highs").solve(plain)
    info = solve(m, relax=True).extra_info
    assert info.relaxed == pytest.approx(pyo.value(plain.cost))
    assert info.relaxed < info.J == pytest.approx(solve(m).extra_info.relaxed)


@pytest.mark.parametrize("curvature", [0, 0.1])
def test_the_option_switches_it_off(curvature):
    info = solve(boiler(curvature), relax=False).extra_info
    assert info.relaxed is None
    assert "rounding" not in {record.move for record in info.history}


def runaway():
    m = priced(np.zeros(14), levels=[-1, 0], beta=0.01)
    m.x = pyo.Var(range(15), initialize=0)
    m.x[0].fix(0.9)
    m.grow = pyo.Constraint(
        m.t, rule=lambda m, t: m.x[t] == 0.5 * pyo.exp(m.x[t - 1]) + 0.1 + m.c.u[t]
    )
    m.cost.expr += sum((x - 0.5) ** 2 for x in m.x.values())
    return m


def test_a_start_that_diverges_is_no_error():
    every = np.array(list(itertools.product([-1, 0], repeat=14)))
    x, costs = 0.9, 0.4**2 + 0.01 * np.abs(np.diff(every)).sum(axis=1)
    for u in every.T:
        x = np.minimum(0.5 * np.exp(x) + 0.1 + u, 50)
        costs += (x - 0.5) ** 2
    assert solved(runaway()) == pytest.approx(costs.min(), rel=1e-3)


def test_casadi_is_loaded_only_for_a_nonlinear_relaxation():
    script = """
import sys
from plants import boiler
from support import solved, tracking
solved(tracking()), solved(boiler())
print("casadi" in sys.modules)
solved(tracking(), relax=True)
print("casadi" in sys.modules)
"""
    assert run_python("-c", script).split() == ["False", "True"]


@pytest.mark.parametrize("curvature", [0, 0.3])
def test_the_plain_options_give_the_published_method_alone(curvature):
    m = random_store(3, decisions=False, curvature=curvature)
    m.x.setlb(None)
    m.x.setub(None)
    m.del_component("end")
    info = solve(m, **PLAIN).extra_info
    assert {record.move for record in info.history} == {"start", "trust region"}
    assert (info.relaxed, info.gap) == (None, None)


def test_a_users_function_sees_only_levels_unless_it_asks_for_the_relaxation():
    m, table = tracking(), {-1: 0.01, 0: 0.0, 2: 0.02}
    m.x.setub(0.5)
    m.cost.expr += m.c.functional(lambda u: (sum(table[level] for level in u), 0 * u))
    assert solved(m) == pytest.approx(
        pyo.value(m.misfit)
        + sum(table[level] for level in m.c.trajectory())
        + 0.01 * variation(m.c.trajectory())
    )
