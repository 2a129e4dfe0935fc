"""Bellman's recursion on whole linear plants, against enumeration and HiGHS."""

import io
import itertools
import math
import pickle

import numpy as np
import pyomo.environ as pyo
import pytest
import staged_plants
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy import sparse
from support import global_optimum, termination, worst_violation

from benchmarks import models, small_plants
from pyomo_tvint import TVControl, check_optimality, compare
from pyomo_tvint.continuous.highs import Effort, Highs
from pyomo_tvint.continuous.linear_program import LinearProgram
from pyomo_tvint.errors import CrossCheckError
from pyomo_tvint.methods.structure.presolve import presolve
from pyomo_tvint.runtime.clock import Clock

USED = "Bellman's recursion on the whole model"
PRICE = [31, 28, 25, 27, 40, 62, 75, 58, 36, 33, 54, 70]


def solve(model, **options):
    log = io.StringIO()
    results = pyo.SolverFactory("tvint_tr").solve(model, tee=[log], options=options)
    return results.extra_info, log.getvalue()


def assert_exact(model, optimum=None, within=1e-7, **options):
    optimum = global_optimum(model) if optimum is None else optimum
    info, log = solve(model, **options)
    assert USED in log and len(info.history) == 1, log
    assert pyo.value(model.cost) == pytest.approx(optimum, rel=within) == info.J
    assert info.gap <= within and worst_violation(model) <= 1e-7
    return log


def pump(price=PRICE):
    hours, m = range(len(price)), pyo.ConcreteModel()
    m.pump = TVControl(time=hours, levels=[0, 1], previous=0, switch_cost={(0, 1): 40}, min_dwell=2)
    m.flow, m.tank = pyo.Var(hours), pyo.Var(range(len(price) + 1), bounds=(1, 12))
    m.tank[0].fix(6)
    m.tank[len(price)].setlb(6)
    m.least, m.most, m.balance = (pyo.Constraint(hours) for _ in range(3))
    for t in hours:
        m.least[t], m.most[t] = m.flow[t] >= 3 * m.pump.u[t], m.flow[t] <= 6 * m.pump.u[t]
        m.balance[t] = m.tank[t + 1] == m.tank[t] + m.flow[t] - 2
    m.cost = pyo.Objective(expr=sum(price[t] * m.flow[t] for t in hours) + m.pump.penalty)
    return m


@pytest.mark.parametrize("kind", staged_plants.KINDS)
def test_seeded_plants_get_the_optimum_of_highs(kind):
    logs = [staged_plants.check(kind, seed) for seed in range(20, 28)]
    assert sum(USED in log for log in logs) >= 7


@pytest.mark.parametrize("seed", range(40))
def test_a_store_of_whole_steps_that_must_end_at_a_point_against_enumeration(seed):
    random, hours, m = np.random.default_rng(seed), range(6), pyo.ConcreteModel()
    price, use, end = random.integers(0, 3, 6), random.integers(0, 3, 6), int(random.integers(5))
    m.c = TVControl(time=hours, levels=[0, 1, 3], beta=1)
    m.x = pyo.Var(range(7), bounds=(0, 0.4))
    m.x[0].fix(0.2)
    m.balance = pyo.Constraint(
        hours, rule=lambda m, t: m.x[t + 1] == m.x[t] + 0.1 * (m.c.u[t] - int(use[t]))
    )
    m.end = pyo.Constraint(expr=m.x[6] == end / 10)
    m.cost = pyo.Objective(expr=1 + sum(int(price[t]) * m.c.u[t] for t in hours) + m.c.penalty)
    paths = np.array(list(itertools.product([0, 1, 3], repeat=6)))
    levels = 2 + np.cumsum(paths - use, axis=1)
    is_feasible = ((levels >= 0) & (levels <= 4)).all(axis=1) & (levels[:, -1] == end)
    costs = (1 + paths @ price + np.abs(np.diff(paths)).sum(axis=1))[is_feasible]
    if len(costs):
        assert_exact(m, costs.min())
    else:
        assert "that is proved" in solve(m)[0].message


@pytest.mark.parametrize(
    ("name", "within"), [("chp", 1e-7), ("electrolyser", 1e-7), ("mill", 1e-6)]
)
def test_the_benchmark_weeks_are_proved(name, within):
    case = models.load(name)
    assert_exact(case.build(), case.BEST, within)


@pytest.mark.parametrize("build", [small_plants.boiler, small_plants.wallbox])
def test_a_sum_over_the_horizon_is_a_store(build):
    by_hand = build(True)
    pyo.SolverFactory("highs").solve(by_hand, options={"mip_rel_gap": 0, "threads": 1})
    assert "1 store" in assert_exact(build(False), pyo.value(by_hand.cost))


@pytest.mark.parametrize("scheme", ["FORWARD", "BACKWARD", "LAGRANGE-RADAU"])
def test_a_differential_equation_has_stages_in_each_scheme(scheme):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 5))
    m.heater, m.room = TVControl(time=m.t, levels=[0, 1], beta=0.2), pyo.Var(m.t, bounds=(1, 3))
    m.rate = DerivativeVar(m.room)
    m.room[0].fix(2)
    m.heat = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == 2 * m.heater.u[t] - 0.4 * m.room[t])
    kind = "collocation" if "-" in scheme else "finite_difference"
    pyo.TransformationFactory(f"dae.{kind}").apply_to(m, nfe=10, scheme=scheme)
    m.cost = pyo.Objective(
        expr=sum((2 + math.sin(t)) * m.heater.u[t] for t in m.t) + m.heater.penalty
    )
    assert_exact(m)


def test_a_cell_that_no_row_ties_to_its_control_is_placed_by_its_index():
    m = pump()
    m.well = pyo.Var(range(12), bounds=(0, 1))
    for t in range(12):
        m.balance[t] = m.tank[t + 1] == m.tank[t] + m.flow[t] + m.well[t] - 2
    m.cost.expr += 45 * sum(m.well[:])
    m.flow[5].fix(0)
    assert_exact(m)


def cold_store(hours):
    """Steps and losses, so that the cost to go has thousands of pieces."""
    random, m = np.random.default_rng(0), pyo.ConcreteModel()
    m.c, m.x = (
        TVControl(time=range(hours), levels=[0, 1, 2], beta=0.1),
        pyo.Var(range(hours + 1), bounds=(0, 4)),
    )
    m.x[0].fix(2)
    m.balance = pyo.Constraint(
        range(hours),
        rule=lambda m, t: m.x[t + 1] == 0.99 * m.x[t] + 0.3 * m.c.u[t] - random.uniform(0, 0.5),
    )
    m.cost = pyo.Objective(expr=sum(random.uniform(1, 2) * u for u in m.c.u.values()) + m.c.penalty)
    return m


def test_merged_pieces_keep_a_true_bound_and_checkpoints_change_nothing():
    exact, _ = solve(cold_store(120), rel_gap=0)
    loose, _ = solve(cold_store(120), rel_gap=0.02)
    assert exact.gap <= 1e-8 < loose.gap <= 0.02
    assert loose.J * (1 - loose.gap) <= exact.J <= loose.J
    small, log = solve(cold_store(120), rel_gap=0.02, memory_limit=0.6)
    assert USED in log and (small.J, small.gap) == (loose.J, loose.gap)


def test_two_stores_are_named_as_the_reason_to_search_instead():
    m = pump()
    m.upper = pyo.Var(range(13), bounds=(0, 40))
    m.second = pyo.Constraint(
        range(12), rule=lambda m, t: m.upper[t + 1] == 0.9 * m.upper[t] + 0.7 * m.flow[t]
    )
    m.cost.expr += 0.5 * sum(m.upper[:])
    optimum, (info, log) = global_optimum(m), solve(m)
    assert "is not used: balance[1] and second[1] carry two different states" in log
    assert pytest.approx(optimum) == info.J


def test_a_start_that_is_optimal_is_kept_among_ties():
    def tied():
        m = pump([30] * 12)
        m.pump.switch_cost = {(0, 1): 0}
        return m

    found = solve(m := tied())[0].J
    schedules = [[1, 1, 0, 0] * 3, [0, 1, 1] * 4, [0, 0, 1, 1] * 3]
    for schedule in (schedules[0], schedules[2]):
        m.pump.set_trajectory(schedule)
        assert pytest.approx(found) == solve(m)[0].J
        assert m.pump.trajectory().tolist() == schedule
    m.pump.set_trajectory(schedules[1])  # its pauses are too short
    assert pytest.approx(found) == solve(m)[0].J and pyo.value(m.pump.admissible.body) == 0


def test_the_duals_are_the_slopes_of_the_optimum_and_survive_pickling():
    m = pump()
    results = SolverFactory("tvint_tr").solve(m)
    stored_model, stored = pickle.loads(pickle.dumps((m, results.solution_loader)))
    dual, other = results.solution_loader.get_duals()[m.balance[3]], pump()
    other.balance[3] = other.tank[4] == other.tank[3] + other.flow[3] - 2 + 1e-3
    assert dual == pytest.approx((solve(other)[0].J - results.incumbent_objective) / 1e-3)
    assert stored.get_duals()[stored_model.balance[3]] == dual != 0
    assert check_optimality(m).optimal


def test_a_time_limit_that_ends_during_the_recursion_still_gets_its_first_plan(monkeypatch):
    m, lenient = pump(), Clock.lenient

    def too_late(clock):
        clock._limit = 0
        return lenient(clock)

    monkeypatch.setattr(Clock, "lenient", too_late)
    assert pytest.approx(791) == solve(m)[0].J == pyo.value(m.cost)


def test_a_scalar_that_nothing_bounds_is_not_chased_for_ever():
    m = pump()
    m.peak = pyo.Var()
    m.most_flow = pyo.Constraint(m.flow.index_set(), rule=lambda m, t: m.flow[t] <= m.peak)
    m.cost.expr -= m.peak
    assert termination(pyo.SolverFactory("tvint_tr").solve(m)) == "unbounded"
    assert "J = 23.22495" in staged_plants.check("peak", 195)


SIDE_ROWS = {
    "ramp": lambda m, most: [m.flow[t] - m.flow[t - 1] <= 6 * most for t in range(1, 12)],
    "cap": lambda m, most: [sum((t % 2 + 1) * m.flow[t] for t in range(12)) <= 60 * most],
    "room": lambda m, most: [2 * m.flow[t] <= 20 * most - m.tank[t] for t in range(12)],
}


@pytest.mark.parametrize("rows", SIDE_ROWS)
@pytest.mark.parametrize("binds", [False, True])
def test_a_second_state_is_taken_only_where_its_rows_do_not_bind(rows, binds):
    m = pump()
    m.side = pyo.ConstraintList()
    for row in SIDE_ROWS[rows](m, {"ramp": 0.6, "cap": 0.55, "room": 0.8}[rows] if binds else 1):
        m.side.add(row)
    optimum, (info, log) = by_highs(m), solve(m)
    assert pytest.approx(optimum) == info.J and worst_violation(m) < 1e-6
    assert (USED in log) == (pytest.approx(791) == info.J) != binds


def by_highs(m):
    whole = pyo.TransformationFactory("tvint.mip").create_using(m)
    pyo.SolverFactory("highs").solve(whole, options={"presolve": "off", "mip_rel_gap": 0})
    return pyo.value(whole.cost)


def test_a_cycle_may_wrap_around():
    m = pump()
    m.tank[0].unfix()
    m.balance[11] = m.tank[0] == m.tank[11] + m.flow[11] - 2
    assert_exact(m, by_highs(m))


@pytest.mark.parametrize("price", [0.5, 30, 300])
def test_a_size_needs_no_upper_bound(price):
    m = pump()
    m.size, m.bought = pyo.Var(bounds=(0, None)), pyo.Var(range(12), bounds=(0, None))
    m.tank.setub(None)
    m.fits = pyo.Constraint(range(13), rule=lambda m, t: m.tank[t] <= m.size)
    for t in range(12):
        m.balance[t] = m.tank[t + 1] == m.tank[t] + m.flow[t] + m.bought[t] - 2
    m.cost.expr += price * m.size + 60 * sum(m.bought.values())
    assert_exact(m, by_highs(m))


def test_compare_takes_a_model_without_a_block():
    plain = pyo.ConcreteModel()
    plain.on = pyo.Var(range(12), within=pyo.Binary)
    plain.start = pyo.Var(range(12), within=pyo.Binary)
    plain.starts = pyo.Constraint(
        range(12), rule=lambda m, t: m.start[t] >= m.on[t] - (m.on[t - 1] if t else 0)
    )
    gain = sum((p - 50) * plain.on[t] - 5 * plain.start[t] for t, p in enumerate(PRICE))
    plain.gain = pyo.Objective(expr=gain, sense=pyo.maximize)
    report = compare(plain)
    assert report.agree and report.whole_model.dp.J == pytest.approx(59) == report.milp.J
    assert "nan" not in str(report) and plain.on[0].value is None


def test_highs_checks_the_optimum_and_a_wrong_one_is_caught(monkeypatch):
    assert "HiGHS confirms it: 791 with the bound 791" in assert_exact(
        pump(), 791, cross_check=True
    )
    branch = Highs.branch
    monkeypatch.setattr(Highs, "branch", lambda *given: branch(*given)._replace(objective=780))
    with pytest.raises(CrossCheckError, match="whole model"):
        solve(pump(), cross_check=True)


def test_compare_sets_the_whole_model_by_dp_beside_the_whole_model_by_milp():
    report = compare(pump())
    whole = report.whole_model
    assert report.agree and whole.agree and "Whole model" in str(report)
    assert (whole.dp.J, whole.dp.bound, whole.milp.J) == pytest.approx([791] * 3)


@pytest.mark.parametrize("least", [10, 2**31 - 2, 2**31 - 1, -(2**31) - 1])
def test_an_integer_beyond_32_bits_gives_no_false_proof(least):
    hours, m = range(3), pyo.ConcreteModel()
    m.c = TVControl(time=hours, levels=[0, 1], beta=1, previous=0)
    m.count = pyo.Var(hours, within=pyo.Integers, bounds=(least, least + 1))
    m.limit = pyo.Constraint(hours, rule=lambda m, t: m.count[t] <= least + m.c.u[t])
    m.cost = pyo.Objective(expr=sum(m.c.u[t] - 5 * (m.count[t] - least) for t in hours))
    m.cost.expr += m.c.penalty
    assert pytest.approx(3 * (1 - 5) + 1) == solve(m)[0].J


@pytest.mark.parametrize("last", [0, 1])
def test_presolve_keeps_what_long_rows_say_in_any_order(last):
    """Long rows are visited only in sweeps. These say x[k] == x[k + 1], and x[0] is 1."""
    for order in np.random.default_rng(0).permuted(np.tile(np.arange(12), (40, 1)), axis=1):
        chain = np.hstack([np.eye(12, 13) - np.eye(12, 13, 1), np.ones((12, 70))])[order]
        lower, upper = np.zeros((2, 83))
        lower[0], upper[:12], upper[12] = 1, 1, last
        matrix, zeros = sparse.csr_matrix(chain), np.zeros(12)
        program = LinearProgram(0 * lower, 0.0, lower, upper, upper >= 0, matrix, zeros, zeros)
        presolved = presolve(program._replace(cost=np.ones(83)))
        found = presolved and Highs(presolved, Clock()).branch(Effort()).objective
        assert found in ([13] if last else [None, math.inf])
