"""LPs and NLPs that are unbounded, infeasible or undefined, or that are cut short."""

import signal

import pyomo.environ as pyo
import pytest
from plants import boiler, maximizing
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import TerminationCondition
from support import snapshot, solve, solved, termination, worst_violation

from pyomo_tvint import ModelError, TVControl, check_optimality
from pyomo_tvint.runtime.clock import Clock

KINDS = pytest.mark.parametrize("curvature", [0, 0.1], ids=["LP", "NLP"])


def ending(model):
    results = SolverFactory("tvint_tr").solve(model, raise_exception_on_nonoptimal_result=False)
    return results.termination_condition, results.extra_info.message


@KINDS
@pytest.mark.parametrize("sense", [1, -1])
def test_an_unbounded_variable_is_named(curvature, sense, capfd):
    m = boiler(curvature)
    m.sold = pyo.Var(domain=pyo.NonNegativeReals)
    m.cost.expr -= 0.01 * m.sold
    before = snapshot(m if sense > 0 else maximizing(m))
    condition, message = ending(m)
    assert condition is TerminationCondition.unbounded
    assert "along sold" in message
    assert snapshot(m) == before
    assert "sold" in check_optimality(m).verdict


def test_unbounded_at_some_schedules_only():
    m = boiler()
    m.sold = pyo.Var(domain=pyo.NonNegativeReals)
    m.cost.expr += m.sold * (1 - 2 * m.c.u[1])
    m.c.set_trajectory([1] * 6)
    assert ending(m)[0] is TerminationCondition.unbounded


def test_an_nlp_that_is_both_unbounded_and_infeasible_gets_a_message():
    m = boiler(0.1)
    m.sold, m.demand[5] = pyo.Var(), 40
    m.cost.expr += m.sold
    try:
        message = ending(m)[1]
    except ModelError as error:  # which of the two IPOPT notices first is its own affair
        message = str(error)
    assert "along sold" in message or "[5]" in message


def test_a_large_multiplier_is_not_taken_for_unboundedness():
    m = boiler()
    best = solved(m)
    m.y = pyo.Var(range(4))
    m.gears = pyo.Constraint(range(3), rule=lambda m, i: m.y[i + 1] <= 100 * m.y[i])
    m.y[0].setub(1e-6)
    m.cost.expr -= m.y[3]
    assert solved(m) == pytest.approx(best - 1)


@KINDS
def test_a_demand_that_cannot_be_met_is_named(curvature):
    m = boiler(curvature)
    m.demand[5] = 40
    condition, message = ending(m)
    proved, local = TerminationCondition.provenInfeasible, TerminationCondition.locallyInfeasible
    assert condition is (local if curvature else proved)
    assert "[5] at time 5" in message
    assert not check_optimality(m)


@pytest.mark.parametrize(
    ("curvature", "domain", "bounds"),
    [(0, pyo.Reals, (2, 1)), (0.1, pyo.Reals, (2, 1)), (0, pyo.Integers, (2.1, 2.9))],
)
def test_bounds_that_leave_no_value_are_named(curvature, domain, bounds):
    m = boiler(curvature)
    m.bought[3].domain, m.bought[3].bounds = domain, bounds
    before = snapshot(m)
    condition, message = ending(m)
    assert condition is TerminationCondition.provenInfeasible
    assert "bought[3] can take no value from its lower bound, 2" in message
    assert snapshot(m) == before


def with_big_m(curvature, size):
    m = boiler(curvature)
    m.load_.setub(3)
    for t in m.t:
        m.most[t] = m.load_[t] <= size * m.c.u[t]
    return m


@KINDS
@pytest.mark.parametrize("size", [1e6, 1e9])
def test_a_big_m_does_not_make_a_model_look_infeasible(curvature, size):
    found = solved(with_big_m(curvature, size), equality_tolerance=1e-6)
    assert found == pytest.approx(solved(boiler(curvature)), 1e-6)


def test_a_conflict_names_its_constraints_and_no_others():
    m = pyo.ConcreteModel()
    m.c = TVControl(time=range(8), levels=[0, 1], beta=0.1)
    m.x = pyo.Var(range(9), bounds=(0, 50))
    m.x[0].fix(2)
    m.balance = pyo.Constraint(range(8), rule=lambda m, t: m.x[t + 1] == m.x[t] + m.c.u[t])
    m.harmless = pyo.Constraint(expr=m.x[8] <= 40)
    m.order = pyo.Constraint(expr=m.x[3] >= 6)
    m.cost = pyo.Objective(expr=sum(m.c.u.values()) + m.c.penalty)
    condition, message = ending(m)
    assert condition is TerminationCondition.provenInfeasible
    assert "cannot all hold: order; 3 rows from balance[0] to balance[2]. They" in message


def test_an_nlp_that_is_defined_nowhere_is_named():
    m = boiler()
    m.odd = pyo.Constraint(expr=pyo.log(-1 - m.bought[2]) <= 1)
    before = snapshot(m)
    with pytest.raises(ModelError, match="odd is NaN or infinite"):
        solve(m)
    assert snapshot(m) == before


def test_an_exception_in_a_callback_inside_the_nlp_reaches_the_user(capfd):
    def fails(load):
        if load < 0.5:
            raise KeyError("mine")
        return load**2

    m = boiler()
    m.wear = pyo.ExternalFunction(fails, lambda arguments, fixed: [2 * arguments[0]])
    m.y = pyo.Var(initialize=2)
    m.cost.expr += m.wear(m.y)
    before = snapshot(m)
    with pytest.raises(KeyError, match="mine"):
        solve(m)
    assert snapshot(m) == before
    assert tuple(capfd.readouterr()) == ("", "")


@KINDS
def test_highs_and_ipopt_print_nothing(curvature, capfd):
    m = boiler(curvature)
    if curvature:  # so that IPOPT steps to where the model is undefined
        m.y = pyo.Var(initialize=9)
        m.cost.expr += m.y - pyo.log(m.y)
    solved(m, relax=True)
    assert tuple(capfd.readouterr()) == ("", "")


@KINDS
def test_no_time_at_all(curvature):
    m = boiler(curvature)
    results = solve(m, time_limit=0)
    assert termination(results) == "maxTimeLimit"
    assert results.extra_info.iterations == 0


@KINDS
@pytest.mark.parametrize("share", [0.2, 0.7])
def test_ctrl_c_at_any_moment_keeps_the_best_schedule(curvature, share, monkeypatch):
    checks, check, moment = [], Clock.check, 0

    def impatient(clock):
        checks.append(1)
        if len(checks) == moment:
            signal.raise_signal(signal.SIGINT)
        check(clock)

    monkeypatch.setattr(Clock, "check", impatient)
    solved(boiler(curvature))
    m, moment = boiler(curvature), int(share * len(checks))
    checks.clear()
    results = solve(m)
    assert termination(results) == "userInterrupt"
    assert worst_violation(m) < 1e-6
    assert pyo.value(m.cost) == pytest.approx(results.extra_info.J)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
