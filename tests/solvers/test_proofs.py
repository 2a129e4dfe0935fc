"""What a solve claims is true, whatever the units, the redundancy and the tolerances."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar
from support import solve, termination, worst_violation

from benchmarks.plants import solver_with
from pyomo_tvint import ModelError, TVControl

PRICE, HOURS = [31, 28, 25, 27, 40, 62, 75, 58, 36, 33, 54, 70], range(12)


def pump(is_fixed=False, unit=1.0):
    """Two tanks, of which the second only follows. With a free flow the optimum is 791."""
    m = pyo.ConcreteModel()
    m.pump = TVControl(time=HOURS, levels=[0, 1], previous=0, switch_cost={(0, 1): 40}, min_dwell=2)
    m.flow, m.tank = pyo.Var(HOURS), pyo.Var(range(13), bounds=(unit, 12 * unit))
    m.sump = pyo.Var(range(13), bounds=(0, 99 * unit))
    m.tank[0].fix(6 * unit)
    m.sump[0].fix(0)
    m.tank[12].setlb(6 * unit)
    on = m.pump.u
    if is_fixed:
        m.rated = pyo.Constraint(HOURS, rule=lambda m, t: m.flow[t] == 4 * unit * on[t])
    else:
        m.least = pyo.Constraint(HOURS, rule=lambda m, t: m.flow[t] >= 3 * unit * on[t])
        m.most = pyo.Constraint(HOURS, rule=lambda m, t: m.flow[t] <= 6 * unit * on[t])
    m.balance = pyo.Constraint(
        HOURS, rule=lambda m, t: m.tank[t + 1] == m.tank[t] + m.flow[t] - 2 * unit
    )
    m.drain = pyo.Constraint(HOURS, rule=lambda m, t: m.sump[t + 1] == m.sump[t] / 2 + m.flow[t])
    m.cost = pyo.Objective(expr=sum(PRICE[t] / unit * m.flow[t] for t in HOURS) + m.pump.penalty)
    return m


def by_highs(m):
    full_milp = pyo.TransformationFactory("tvint.mip").create_using(m)
    options = {"presolve_rule_off": 1 << 16, "mip_rel_gap": 1e-8}
    pyo.SolverFactory("highs").solve(full_milp, options=options)
    return pyo.value(full_milp.cost)


def assert_proved(m, optimum):
    results = solve(m, rel_gap=1e-6)
    assert termination(results) == "locallyOptimal", results.extra_info.message
    assert pytest.approx(optimum, rel=1e-5) == results.extra_info.J
    assert results.problem.lower_bound == pytest.approx(optimum, rel=1e-5)


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize("unit", [1e-9, 3.6e9 / 7, 1e12 / 3])
def test_units_change_nothing(is_fixed, unit):
    assert_proved(pump(is_fixed, unit), by_highs(pump(is_fixed)))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_small_shortfall_is_infeasible_in_any_unit(unit):
    m = pump(unit=unit)
    m.order = pyo.Constraint(expr=m.flow[3] >= 6.01 * unit)
    assert termination(solve(m)) == "infeasible"


@pytest.mark.parametrize("price", [1e6, 1e12])
@pytest.mark.parametrize("is_needed", [False, True])
def test_a_dear_slack_does_not_drown_the_other_costs(price, is_needed):
    m = pump()
    m.unserved = pyo.Var(HOURS, range(5), within=pyo.NonNegativeReals)
    for t in HOURS:
        m.balance[t] = m.tank[t + 1] == m.tank[t] + m.flow[t] + sum(m.unserved[t, :]) - 2
    m.cost.expr += price * sum(m.unserved.values())
    if is_needed:
        for t in range(3):
            m.pump.u[t].fix(0)
    assert_proved(m, by_highs(m) if is_needed else 791)


def test_a_tiny_coefficient_is_kept():
    m = pump()
    m.fuel = pyo.Var(HOURS, bounds=(0, 2e14))
    m.conversion = pyo.Constraint(HOURS, rule=lambda m, t: 1e-13 * m.fuel[t] >= m.flow[t])
    assert_proved(m, 791)


def sized_pump(big, price=30):
    m = pump()
    m.size, on = pyo.Var(within=pyo.NonNegativeReals), m.pump.u
    m.rated = pyo.Constraint(HOURS, rule=lambda m, t: m.flow[t] <= m.size)
    m.tied = pyo.Constraint(HOURS, rule=lambda m, t: m.flow[t] >= 0.9 * m.size - big * (1 - on[t]))
    m.cost.expr += price * m.size
    return m


def test_a_big_m_is_tightened_by_the_cost_of_a_schedule():
    assert_proved(sized_pump(1e9), by_highs(sized_pump(100)))


def test_a_big_m_that_nothing_limits_is_named():
    info = solve(sized_pump(1e9, price=0), rel_gap=1e-6).extra_info
    assert "rel_gap was not reached" in info.message and "1e+09 in tied[" in info.message
    assert "globally" not in info.message
    with pytest.raises(ModelError, match=r"coefficient of 1e\+16 in tied\["):
        solve(sized_pump(1e16, price=0))


@pytest.mark.parametrize("false_bound", [800.0, math.inf])
def test_a_refuted_bound_is_discarded_with_a_warning(false_bound, refuted_bounds):
    results = solver_with(without=["recursion"], bound=false_bound).solve(pump(), rel_gap=1e-6)
    assert pytest.approx(791) == results.extra_info.J and results.extra_info.gap is None
    assert results.problem.lower_bound == -math.inf
    assert refuted_bounds.pop() in results.extra_info.message


@pytest.mark.parametrize("curvature", [0, 1e-9])
@pytest.mark.parametrize("factors", [[0.1], [1 / 3, 0.7]])
def test_a_repeated_balance_leaves_the_choice_open(curvature, factors):
    m = pump(is_fixed=True)
    m.well, m.river = pyo.Var(HOURS, bounds=(0, 9)), pyo.Var(HOURS, bounds=(0, 9))
    m.mix = pyo.Constraint(
        HOURS,
        [1, *factors],
        rule=lambda m, t, k: k * m.well[t] + 0.7 * k * m.river[t] == k * m.flow[t],
    )
    m.cost.expr += sum(3 * m.well[t] + m.river[t] for t in HOURS)
    optimum = by_highs(m)
    m.cost.expr += curvature * m.well[0] ** 2
    assert pytest.approx(optimum, rel=1e-5) == solve(m).extra_info.J


@pytest.mark.parametrize("power", [1, 3])
@pytest.mark.parametrize("zero", [0, 0.1 + 0.2 - 0.3])
def test_a_coefficient_that_is_zero_today_leaves_a_decision(power, zero):
    m = pump(is_fixed=True)
    m.efficiency = pyo.Param(HOURS, mutable=True, initialize=4)
    m.power = pyo.Var(HOURS, bounds=(0, 9))
    m.conversion = pyo.Constraint(
        HOURS,
        rule=lambda m, t: m.efficiency[t] * (m.power[t] + m.power[t] ** power) / 2 == m.flow[t],
    )
    m.cost.expr += sum(m.power.values())
    for out_of_service in (None, 2, None):
        other = pump(is_fixed=True)
        m.efficiency[2] = zero if out_of_service else 4
        if out_of_service:
            other.pump.u[2].fix(0)
        other.cost.expr += sum(other.pump.u.values())
        assert pytest.approx(by_highs(other), rel=1e-5) == solve(m, rel_gap=1e-6).extra_info.J


@pytest.mark.parametrize("scheme", ["FORWARD", "BACKWARD"])
def test_a_lossless_cycle_chooses_its_level(scheme):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1.8))
    m.pump, m.level = TVControl(time=m.t, levels=[0, 1], beta=0.1), pyo.Var(m.t, bounds=(0, 0.75))
    m.rate = DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 3 * m.pump.u[t] - 1)
    m.cycle = pyo.Constraint(expr=m.level[0] == m.level[1.8])
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=18, scheme=scheme)
    m.cost = pyo.Objective(
        expr=sum((2 + math.sin(t)) * m.pump.u[t] for t in list(m.t)[1:-1]) + m.pump.penalty
    )
    assert_proved(m, by_highs(m))


@pytest.mark.parametrize("is_state", [True, False])
def test_a_decision_in_the_last_cell_counts(is_state):
    m = pump(is_fixed=True)
    m.added = pyo.Var([12], bounds=(0, 3), initialize=0)
    if is_state:
        m.tank[12].setlb(9)
        m.balance[11] = m.tank[12] == m.tank[11] + m.flow[11] - 2 + m.added[12]
    else:
        m.stock = pyo.Var([12], bounds=(9, None))
        m.total = pyo.Constraint(expr=m.stock[12] == m.tank[12] + m.added[12])
    assert_proved(m, by_highs(m))


@pytest.mark.parametrize(("dwell", "verdict"), [(2, "unbounded"), (9, "infeasible")])
def test_only_a_model_with_a_schedule_is_unbounded(dwell, verdict):
    m = pump()
    m.pump.min_dwell = {1: dwell}
    m.tank.setub(8)
    m.pump.u[11].fix(0)
    m.sale = pyo.Var(within=pyo.NonNegativeReals)
    m.cost.expr -= m.sale
    assert termination(solve(m)) == verdict


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize("option", ["equality_tolerance", "feasibility_tolerance"])
def test_infeasibility_is_judged_under_the_tolerances(is_fixed, option):
    m, wanted = pump(is_fixed), 4.02 if is_fixed else 6.02
    m.order = pyo.Constraint(
        expr=m.flow[3] == wanted if option == "equality_tolerance" else m.flow[3] >= wanted
    )
    assert termination(solve(m, **{option: 0.001})) == "infeasible"
    assert termination(solve(m, **{option: 0.05})) == "locallyOptimal"
    assert worst_violation(m) <= 0.05
