"""What is proved is true: bounds, gaps and infeasibility, against HiGHS on the whole model."""

import math

import pyomo.environ as pyo
import pytest
from plants import boiler, boiler_optimum, fleet, maximizing, random_store
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from support import global_optimum, objective_of, priced, solve, solved, tracking, worst_violation

from benchmarks.plants import solver_with
from pyomo_tvint.methods.structure.fleet import fleet_of
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.solvers.options import Options


def assert_sound(model, optimum, within=1e-6, only=None, without=(), **options):
    """The bound and J lie on either side of `optimum`, and J lies `within` a share of it.

    A bound above J fails too, by the fixture `refuted_bounds`.
    """
    solver = solver_with(only, without, SolverFactory("tvint_tr"))
    results = solver.solve(model, raise_exception_on_nonoptimal_result=False, **options)
    if optimum is None:
        assert results.termination_condition is TerminationCondition.provenInfeasible
        return results
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert worst_violation(model) <= 1e-7
    sense, value = int(objective_of(model).sense), pyo.value(objective_of(model))
    noise, bound = 1e-6 * abs(optimum) + 1e-9, results.objective_bound
    assert results.incumbent_objective == pytest.approx(value)
    assert -math.inf < sense * bound <= sense * optimum + noise
    assert -noise <= sense * (value - optimum) <= within * abs(optimum) + noise
    assert results.extra_info.gap == pytest.approx(abs(value - bound) / abs(value), abs=1e-9)
    return results


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("decisions", [False, True])
@pytest.mark.parametrize("without", [[], ["recursion"]])
def test_small_linear_models_are_solved_and_proved(seed, decisions, without):
    m = random_store(seed, decisions, grids=1 + (seed % 4 == 0))
    optimum = global_optimum(m)
    results = assert_sound(m, optimum, without=without)
    assert optimum is None or "proved to be globally optimal" in results.extra_info.message


@pytest.mark.parametrize("seed", range(20, 28))
@pytest.mark.parametrize("decisions", [False, True])
def test_neighbourhoods_and_then_the_wanted_gap(seed, decisions):
    m = random_store(seed, decisions, cells=14)
    optimum, again = global_optimum(m), m.clone()
    if optimum is not None:
        assert_sound(m, optimum, within=0.01, only=["LP relaxation", "neighbourhoods"])
    gap = assert_sound(again, optimum, 1e-4, without=["recursion"], rel_gap=1e-4).extra_info.gap
    assert optimum is None or gap <= 1e-4


@pytest.mark.parametrize("style", ["flat", "indexed", "nested"])
@pytest.mark.parametrize(("seed", "sense"), [(0, 1), (1, -1)])
def test_a_fleet_is_decomposed_however_it_is_written(style, seed, sense):
    m = fleet(style, seed) if sense > 0 else maximizing(fleet(style, seed))
    instance = Instance(m, Options().tolerances())
    assert len(fleet_of(instance.problem(0, instance.start)).members) == 5
    assert_sound(m, global_optimum(m), within=0.01, only=["decomposition"])


@pytest.mark.parametrize(("seed", "limit"), [(2, 4), (12, 2), (156, 2)])
def test_fleets_that_mislead_the_presolve_of_highs(seed, limit):
    m = fleet("flat", seed, units=4, limit=limit)
    assert_sound(m, global_optimum(m), only=["branch and bound"], rel_gap=0)


def test_a_feeder_that_is_too_weak_is_proved_so():
    m = fleet("indexed", limit=1)
    assert global_optimum(m) is None
    assert_sound(m, None)


def test_the_older_interface_has_the_bound_on_the_side_of_the_sense():
    least, most = solve(boiler()), solve(maximizing(boiler()))
    assert least.problem.lower_bound == pytest.approx(least.extra_info.J)
    assert most.problem.upper_bound == pytest.approx(-least.extra_info.J)


@pytest.mark.parametrize("build", [tracking, lambda: boiler(curvature=-0.1)])
def test_a_nonlinear_model_gets_no_bound(build):
    results = SolverFactory("tvint_tr").solve(build(), relax=True, rel_gap=0.01)
    assert (results.objective_bound, results.extra_info.gap) == (-math.inf, None)
    assert results.extra_info.relaxed is not None
    assert "proved" not in results.extra_info.message


def test_a_simulation_whose_coefficients_highs_refuses_is_solved_without_it():
    m = priced([1, -1, 2, -2], levels=[0, 1], beta=0.1)
    m.joules = pyo.Var(m.t)
    m.use = pyo.Constraint(m.t, rule=lambda m, t: m.joules[t] == 1e16 * m.c.u[t])
    m.cap = pyo.Constraint(expr=sum(m.joules[:]) <= 1.5e16)
    assert solved(m) == pytest.approx(-1.9)


def test_a_tiny_coefficient_of_a_large_variable_counts():
    m = boiler()
    m.joules = pyo.Var(bounds=(0, 1e12))
    m.need = pyo.Constraint(expr=1e-10 * m.joules + m.bought[1] >= 1)
    m.cost.expr += 1e-12 * m.joules
    assert_sound(m, boiler_optimum() + 0.01)
