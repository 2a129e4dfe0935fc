"""The scheduler's promises, and the methods for several stores, against HiGHS on the model."""

import io
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from plants import boiler, fleet, maximizing
from support import global_optimum, objective_of, tracking, worst_violation

from benchmarks import models, plants
from benchmarks.plants import solver_with
from pyomo_tvint import TVControl
from pyomo_tvint.methods.neighbourhoods import search as neighbourhoods

STORES = ["LP relaxation", "decomposition by stores"]


def scenarios(seed, cells=16, count=3, with_block=True, feeder=False):
    """One engine, fixed in advance, fills a store in each scenario. A `feeder` ties the boilers."""
    random, m = np.random.default_rng(seed), pyo.ConcreteModel()
    price, demand = random.uniform(-3, 6, (count, cells)), random.uniform(0.5, 2, (count, cells))
    m.t, m.s, m.rows = pyo.RangeSet(0, cells - 1), pyo.RangeSet(0, count - 1), pyo.ConstraintList()
    if with_block:
        m.engine = TVControl(time=m.t, levels=[0, 1], beta=1.5, previous=0, min_dwell=2)
        on, cost = m.engine.u, m.engine.penalty
    else:
        on = m.on = pyo.Var(m.t, within=pyo.Binary)
        m.start = pyo.Var(m.t, within=pyo.Binary)
        m.starts = pyo.Constraint(m.t, rule=lambda m, t: m.start[t] >= on[t] - (t and on[t - 1]))
        cost = 3 * sum(m.start.values())
    m.heat, m.boiler = pyo.Var(m.s, m.t, bounds=(0, 4)), pyo.Var(m.s, m.t, bounds=(0, 2))
    m.store = pyo.Var(m.s, m.t, bounds=(0, 5))
    for s, t in m.s * m.t:
        m.rows.add(m.heat[s, t] >= 2.5 * on[t])
        m.rows.add(m.heat[s, t] <= 4 * on[t])
        gain = m.heat[s, t] + m.boiler[s, t] - demand[s, t]
        m.rows.add(m.store[s, t] == 0.98 * (m.store[s, t - 1] if t else 2) + gain)
        cost += (price[s, t] * m.heat[s, t] + 5 * m.boiler[s, t]) / count
    if feeder:
        m.feeder = pyo.Constraint(m.t, rule=lambda m, t: sum(m.boiler[:, t]) <= 0.9 * count)
    m.cost = pyo.Objective(expr=cost)
    return m


def called(info):
    return [record.name for record in info.methods if record.calls]


@pytest.mark.parametrize("feeder", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_stores_prove_more_than_the_lp_and_nothing_false(seed, feeder):
    m = scenarios(seed, feeder=feeder)
    optimum, results = global_optimum(m), solver_with(STORES).solve(m, effort=4)
    bound, info = results.problem.lower_bound, results.extra_info
    assert info.relaxed + (optimum - info.relaxed) / 3 <= bound <= optimum + 1e-6
    assert worst_violation(m) <= 1e-7
    assert "stores" in [step.move for step in info.history]


def test_a_part_with_one_store_goes_to_the_recursion(monkeypatch):
    monkeypatch.setattr(neighbourhoods.Neighbourhoods, "_sweep_windows", lambda *_: None)
    m = boiler()
    optimum = global_optimum(m)
    assert optimum + 0.1 < solver_with(["neighbourhoods"]).solve(m).extra_info.history[0].J
    assert pyo.value(m.cost) == pytest.approx(optimum)


@pytest.mark.parametrize("method", ["branch and bound", "neighbourhoods"])
def test_a_large_model_evaluates_its_schedules_without_the_elastic_lp(method, monkeypatch):
    solver, m = solver_with(["LP relaxation", method]), scenarios(3, count=2)
    usual = solver.solve(m.clone()).extra_info.J
    monkeypatch.setattr("pyomo_tvint.methods.run.LARGE_MILP", 0)
    solver.solve(m)
    assert pyo.value(m.cost) == pytest.approx(usual)
    assert worst_violation(m) <= 1e-7


def test_a_milp_without_a_block_is_searched_until_its_gap_is_proved():
    m = scenarios(0, cells=52, count=2, with_block=False)
    peer = m.clone()
    pyo.SolverFactory("highs").solve(peer)
    results = pyo.SolverFactory("tvint_tr").solve(m, options={"rel_gap": 0.02})
    assert results.solver.termination_condition == "optimal"
    assert "LP relaxation" in called(results.extra_info)
    assert worst_violation(m) <= 1e-6
    assert results.problem.lower_bound <= pyo.value(peer.cost) + 1e-6
    assert pyo.value(m.cost) - results.problem.lower_bound <= 0.02 * abs(pyo.value(m.cost))


@pytest.mark.parametrize(
    ("build", "only"),
    [
        (lambda: scenarios(1, cells=30), [*STORES, "polishing"]),
        (lambda: tracking(cells=70), ["descent", "restarts"]),
    ],
)
def test_a_larger_effort_continues_the_search_on_any_number_of_cores(build, only):
    def course(**options):
        results = solver_with(only).solve(build(), **options)
        steps = [(step.move, step.J) for step in results.extra_info.history]
        calls = sum(record.calls for record in results.extra_info.methods)
        return steps, results.objective_bound, calls

    less, usual, more = (course(effort=effort, threads=1) for effort in (0.01, 1, 2.5))
    for (steps, bound, _), (further, better, _) in (less, usual), (usual, more):
        assert further[: len(steps)] == steps
        assert better >= bound
    assert more[2] > usual[2]
    assert course(effort=2.5, threads=2) == more


def test_an_infinite_effort_ends_at_the_optimum_or_at_the_time_limit():
    solver = solver_with(without=["recursion"])
    m = scenarios(2, count=2)
    assert solver.solve(m, effort=math.inf).extra_info.gap <= 1e-6
    results = solver.solve(tracking(), effort=math.inf, time_limit=0.3)
    assert results.solver.termination_condition == "maxTimeLimit"


def test_a_loose_gap_ends_the_search_as_soon_as_it_is_proved():
    solver = solver_with([*STORES, "polishing", "final check"])
    usual, loose = (solver.solve(scenarios(1), rel_gap=gap).extra_info for gap in (None, 0.6))
    assert usual.gap < loose.gap <= 0.6
    assert "rel_gap is reached" in loose.message and "effort" not in loose.message
    assert len(loose.history) < len(usual.history)
    assert "final check" in set(called(usual)) - set(called(loose))


def test_each_method_was_called_or_says_why_not():
    methods = solver_with().solve(fleet("flat")).extra_info.methods
    assert all((record.calls == 0) == bool(record.declined) for record in methods)
    assert len({record.name for record in methods}) == len(methods)
    assert methods[0].name == "recursion"
    assert "carry two different states" in methods[0].declined
    assert sum(record.improvements for record in methods) > 0


@pytest.mark.parametrize(
    ("build", "source"),
    [
        (boiler, "recursion"),
        (lambda: maximizing(scenarios(0)), "branch and bound"),
        (lambda: scenarios(0, count=1, with_block=False), "recursion"),
    ],
)
def test_the_log_shows_the_best_schedule_with_its_bound_and_source(build, source):
    m, log = build(), io.StringIO()
    pyo.SolverFactory("tvint_tr").solve(m, tee=[log])
    found, schedules, methods, result = log.getvalue().split("\n\n")
    assert "\nFound " in found
    assert schedules.split()[:5] == ["time", "source", "J", "bound", "gap"]
    *_, value, bound, gap = schedules.split()
    assert [float(value), float(bound)] == pytest.approx([pyo.value(objective_of(m))] * 2)
    assert gap == "0.00%"
    assert source in schedules and source in methods
    assert "proved to be globally optimal" in result and "locally" not in result


@pytest.mark.parametrize(
    "name",
    [
        *("building", "egerstedt", "microgrid", "van_depot"),
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("electric_car", "car_park")),
    ],
)
def test_quick_plants_end_near_their_best_known_value(name):
    case = models.load(name)
    run = plants.solve(case.build())
    assert run.excess(run.value, case.BEST) <= 0.005
