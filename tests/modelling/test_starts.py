"""Starts, stops, limits on starts and cycles, against their wording."""

import itertools
import math
import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.contrib.fbbt.fbbt import fbbt
from pyomo.gdp import Disjunction
from rule_support import obeys, paid, random_rules, random_widths
from support import SCHEMES, global_optimum, priced, snapshot, solve, solved, termination, tracking

from pyomo_tvint import ModelError, TVControl, check_optimality, minimize, round_relaxed
from pyomo_tvint.modelling.declaration import Declaration
from pyomo_tvint.problem.grid import Grid
from pyomo_tvint.problem.lowering import Signal, lowered
from pyomo_tvint.subproblem import Bellman, Limits, Milp, Subproblem, Transitions


def with_starts(random, levels):
    rules = random_rules(random, levels) if random.random() < 0.8 else {}
    if random.random() < 0.5:
        rules["max_starts"] = int(random.integers(3))
        rules |= {"switch_window": random.choice([0.3, 0.4])} if random.random() < 0.5 else {}
    if random.random() < 0.5:
        rules = {k: v for k, v in rules.items() if k not in ("previous", "held_for")}
        rules["cyclic"] = True
    return rules


def unrolled(u, widths, rules):
    """On a cycle, `previous` and `held_for` are what the end of the schedule leaves."""
    rules = dict(rules)
    if rules.pop("cyclic", False):
        tail = len(list(itertools.takewhile(lambda level: level == u[-1], u[::-1])))
        rules |= {
            "previous": u[-1],
            "held_for": math.inf if tail == len(u) else sum(widths[-tail:]),
        }
    return rules


def signal(u, widths, rules, is_start, after=0):
    rules, found = unrolled(u, widths, rules), []
    last, age = rules.get("previous"), rules.get("held_for", math.inf)
    for level, width in zip(u, widths, strict=True):
        is_started = last == 0 != level and age >= after - 1e-9
        found.append(int(is_started if is_start else level == 0 and last not in (0, None)))
        last, age = level, width + (age if level == last else 0)
    return found


def price(u, widths, beta, rules):
    """What the switches cost, or inf."""
    times = np.cumsum(widths) - widths + 1e-9
    starts = itertools.compress(times, signal(u, widths, rules, True))
    counts = Counter(time // rules.get("switch_window", math.inf) for time in starts)
    rules = unrolled(u, widths, rules)
    is_few = max(counts.values(), default=0) <= rules.pop("max_starts", math.inf)
    if "max_switches" not in rules:
        rules.pop("switch_window", None)
    return paid(u, beta, **rules) if is_few and obeys(u, widths, **rules) else math.inf


def random_signals(random):
    kinds = [(True, 0), (False, 0), (True, 0.2), (True, 0.35), (True, 2.0)]
    return [kind for kind in kinds if random.random() < 0.4]


@pytest.mark.parametrize(("count", "cells"), [(2, 7), (3, 4), (2, 1), (2, 2)])
def test_a_lowered_control_has_the_schedules_costs_and_signals_of_the_wording(count, cells):
    random, levels = np.random.default_rng([count, cells]), list(range(count))
    paths = np.array(list(itertools.product(levels, repeat=cells)))
    for _ in range(35):
        widths, rules = random_widths(random, cells), with_starts(random, levels)
        edges, signals = np.append(0, np.cumsum(widths)), random_signals(random)
        grid = Grid.from_edges(edges)
        control = Declaration(np.array(levels), 0.2, **rules).control("c", edges=edges)
        control = lowered(control, grid, [Signal(*kind) for kind in signals])
        switching, completed = control.switching(grid), control.completed(paths)
        prices = np.array([price(u, widths, 0.2, rules) for u in paths.tolist()])
        assert switching.charge(completed) == pytest.approx(prices), rules
        for u, path in zip(
            paths[prices < np.inf].tolist(), completed[prices < np.inf], strict=True
        ):
            expected = [u, *(signal(u, widths, rules, *kind) for kind in signals)]
            assert control.levels[path].T.tolist() == expected
            assert control.switching_cost(path) == pytest.approx(price(u, widths, 0.2, rules))

        # Random costs on all widened levels would draw the MILP to any path that it wrongly admits.
        cost = random.normal(size=(cells, len(control.levels)))
        moves = Transitions([switching], np.arange(len(control.levels))[:, None])
        subproblem = Subproblem(cost, 0 * cost.astype(int), moves, paths[0])
        least = (cost[np.arange(cells), completed].sum(axis=1) + prices).min()
        for backend in Bellman, Milp:
            path = backend(subproblem, Limits()).solve(None)
            assert (np.inf if path is None else subproblem.value(path)) == pytest.approx(least)


def term(block, t, is_start, after):
    return block.started(t, after=after or None) if is_start else block.stopped(t)


@pytest.mark.parametrize(("levels", "cells"), [([0, 1], 6), ([-1, 0, 2], 4)])
def test_pyomo_the_solver_and_the_mip_agree_with_enumeration(levels, cells):
    random = np.random.default_rng(cells)
    for _ in range(12):
        widths, rules = random_widths(random, cells), with_starts(random, levels)
        signals, points = random_signals(random), np.append(0, np.cumsum(widths)).tolist()
        slopes = random.normal(size=(1 + len(signals), cells))
        m = priced(slopes[0], points, levels=levels, beta=0.1, **rules)
        for weights, kind in zip(slopes[1:].tolist(), signals, strict=True):
            m.cost.expr += sum(
                w * term(m.c, t, *kind) for w, t in zip([*weights, 9], m.t, strict=True)
            )
        least = math.inf
        for u in itertools.product(levels, repeat=cells):
            columns = [u, *(signal(u, widths, rules, *kind) for kind in signals)]
            value = (slopes * columns).sum() + price(u, widths, 0.1, rules)
            least = min(least, value)
            m.c.set_trajectory(u)
            assert value == math.inf or pyo.value(m.cost) == pytest.approx(value), (u, rules)
        assert pyo.value(m.c.admissible.body) == (value == math.inf)
        if least == math.inf:
            assert global_optimum(m) is None
            assert termination(solve(m)) == "infeasible"
        else:
            assert global_optimum(m) == pytest.approx(least, abs=1e-6)
            assert solved(m) == pytest.approx(least)
            assert solve(m).problem.lower_bound == pytest.approx(least)


def tank(cells=16, **rules):
    """A pump that delivers less in its first hour, and pays more after a long pause."""
    m, hours = pyo.ConcreteModel(), range(cells)
    m.cold = pyo.Param(initialize=3, mutable=True)
    m.c = TVControl(time=hours, levels=[0, 1], beta=0.1, **rules)
    m.x = pyo.Var(range(cells + 1), bounds=(0, 5))
    m.x[0].fix(2)
    m.balance = pyo.Constraint(
        hours, rule=lambda m, t: m.x[t + 1] == m.x[t] + 2.5 * m.c.u[t] - m.c.started(t) - 1
    )
    m.starts = pyo.Expression(expr=sum(m.c.started(t, after=m.cold) for t in hours))
    energy = sum((2 + math.sin(t)) * m.c.u[t] + 0.2 * m.c.stopped(t) for t in hours)
    m.cost = pyo.Objective(expr=energy + m.starts + m.c.penalty)
    return m


@pytest.mark.parametrize(
    "rules", [{"previous": 0, "max_starts": 3}, {"cyclic": True, "min_dwell": 2}]
)
def test_a_linear_plant_is_proved_and_follows_its_params(rules):
    m = tank(**rules)
    for cold in 3, 1:
        m.cold = cold
        results = solve(m)
        assert results.extra_info.gap <= 1e-6
        assert pyo.value(m.cost) == pytest.approx(results.extra_info.J)
        assert global_optimum(m) == pytest.approx(results.extra_info.J)
    assert check_optimality(m)


@pytest.mark.parametrize("copy", [pyo.ConcreteModel.clone, lambda m: pickle.loads(pickle.dumps(m))])
def test_a_copy_follows_its_own_control(copy):
    m = priced([1, -1, 1, -1], levels=[0, 1], beta=0.1, previous=0)
    m.starts = pyo.Expression(expr=sum(m.c.started(t, after=1) for t in m.t))
    m.once = pyo.Constraint(expr=m.starts <= 1)
    other = copy(m)
    assert solved(other) == pytest.approx(-0.9)
    assert (pyo.value(other.starts), pyo.value(m.starts)) == (1, 0)


@pytest.mark.parametrize("solver", ["tvint_tr", "tvint_pg"])
@pytest.mark.parametrize("rules", [{"max_starts": 2}, {"cyclic": True, "max_dwell": 4}])
def test_a_nonlinear_model_equals_enumeration(solver, rules):
    m = pyo.ConcreteModel()
    m.c = TVControl(time=range(9), levels=[0, 1], beta=0.01, **rules)
    loads = [m.c.u[t] + 0.7 * m.c.started(t) + 0.4 * m.c.stopped((t - 1) % 9) for t in range(9)]
    m.cost = pyo.Objective(
        expr=sum((load - 1 - math.sin(2 * t)) ** 2 for t, load in enumerate(loads)) + m.c.penalty
    )
    found, values = solved(m, solver), []
    for u in itertools.product([0, 1], repeat=9):
        m.c.set_trajectory(u)
        values += [pyo.value(m.cost)] if price(u, np.ones(9), 0, rules) == 0 else []
    assert found == pytest.approx(min(values))


@pytest.mark.parametrize(
    "rules", [{"previous": 0, "max_starts": 3}, {"cyclic": True, "min_dwell": 2}]
)
def test_a_nonlinear_plant_with_a_tight_store_equals_enumeration(rules):
    def filled(x, on, started):
        return x - 0.02 * x**2 + 2.5 * on - 0.7 * started - 1

    m, values = tank(12, **rules), []
    for t in range(12):
        m.balance[t].set_value(m.x[t + 1] == filled(m.x[t], m.c.u[t], m.c.started(t)))
    found = solved(m)
    for u in itertools.product([0, 1], repeat=12):
        store = [2]
        for cell in zip(u, signal(u, [1] * 12, rules, True), strict=True):
            store.append(filled(store[-1], *cell))
        if 0 <= min(store) <= max(store) <= 5 and price(u, np.ones(12), 0, rules) == 0:
            m.c.set_trajectory(u)
            values.append(pyo.value(m.cost))
    assert found == pytest.approx(min(values))


def test_starts_tie_controls_on_different_grids():
    m = priced([1, -1, 1, -1, -1, 2], levels=[0, 1], beta=0.1, previous=0)
    m.crew = TVControl(time=range(3), levels=[0, 1], beta=0.1, cyclic=True)
    m.manned = pyo.Constraint(m.t, rule=lambda m, t: m.c.started(t) <= m.crew.u[(t - 1) // 2])
    m.cost.expr += m.crew.penalty + 0.3 * sum(m.crew.u.values()) + m.crew.started(0)
    assert [global_optimum(m), solved(m)] == pytest.approx([-1.7] * 2)


def test_pyomo_knows_the_bounds_of_a_start(caplog):
    m = priced([-1, 1, -2], levels=[0, 1], beta=0.1, previous=0)
    m.x = pyo.Var()
    m.row = pyo.Constraint(expr=m.x == 3 * m.c.started(1))
    fbbt(m.row)
    assert (m.x.bounds, caplog.messages) == ((0, 3), [])
    m.either = Disjunction(expr=[[m.c.started(1) <= 0], [m.c.started(3) <= 0]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    assert [global_optimum(m), solved(m)] == pytest.approx([-1.9] * 2)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_start_counts_once_among_the_points_of_an_element(scheme):
    m = tracking(scheme, 6, previous=0)
    m.starts = pyo.Expression(expr=sum(m.c.started(t) for t in m.t))
    m.c.set_trajectory([2, 0, -1, 2, 0, 2])
    assert pyo.value(m.starts) == sum(m.c.started(t)() for t in m.t.get_finite_elements()) == 3
    m.cost.expr += 0.01 * m.starts
    m.once = pyo.Constraint(expr=m.starts <= 1)
    solved(m)


def test_a_vector_control_starts_when_it_leaves_all_zeros():
    m = priced(np.zeros((4, 2)), levels=[(0, 0), (0, 1), (1, 0)], beta=0.1, previous=(0, 0))
    m.cost.expr -= m.c.started(1) + m.c.started(4, after=2) + 0.5 * m.c.stopped(2)
    assert solved(m) == global_optimum(m) == pytest.approx(-2.2)


def test_after_may_be_elapsed_time():
    stamps = pd.to_datetime([f"2026-01-01 {hour}:00" for hour in (0, 1, 2, 4, 6, 8)])
    m = pyo.ConcreteModel()
    m.c = TVControl(time=stamps, levels=[0, 1], beta=0, previous=0, held_for=pd.Timedelta("2h"))
    cold = [m.c.started(t, after=pd.Timedelta("4h")) for t in stamps]
    m.cost = pyo.Objective(expr=-sum((9 - k) * start for k, start in enumerate(cold)))
    assert [global_optimum(m), solved(m)] == pytest.approx([-11] * 2)
    assert [pyo.value(start) for start in cold] == [0, 0, 1, 0, 0, 1]


@pytest.mark.parametrize(
    ("first", "window", "step"),
    [("2026-03-28 18:00", "1D", 5), ("2026-10-24 07:00", "1D", 7), ("2026-10-24 07:00", "2D", 11)],
)
def test_starts_per_calendar_day_hold_across_shifts(first, window, step):
    stamps = pd.date_range(first, periods=120, freq="h", tz="Europe/Berlin")
    m, run = pyo.ConcreteModel(), []
    m.c = TVControl(
        time=stamps[:30],
        levels=[0, 1],
        beta=0,
        previous=0,
        max_starts=2,
        switch_window=pd.Timedelta(window),
    )
    m.cost = pyo.Objective(expr=-sum(0.9**k * m.c.started(t) for k, t in enumerate(stamps[:30])))
    while len(run) < 90:
        solved(m)
        run += m.c.trajectory()[:step].tolist()
        m.c.shift(step)
    starts = stamps[np.flatnonzero(np.diff(run, prepend=0) > 0)]
    # Each start is made as soon as it may be: two at the beginning of each window.
    days = pd.date_range(stamps[0].normalize(), periods=6, freq=window)[1:]
    expected = [t + pd.Timedelta(hours=h) for t in [stamps[0], *days] for h in (0, 2)]
    assert list(starts) == [t for t in expected if t < stamps[len(run)]]


def test_a_window_of_periods_moves_on_too():
    m, run = priced([0] * 6, levels=[0, 1], beta=0, previous=0, max_starts=1, switch_window=5), []
    m.cost.expr -= sum(0.9**t * m.c.started(t) for t in m.t)
    for _ in range(6):
        solved(m)
        run += m.c.trajectory()[:2].tolist()
        m.c.shift(2)
    assert np.flatnonzero(np.diff(run, prepend=0) > 0).tolist() == [0, 5, 10]


def test_arrays_take_the_keywords():
    target = np.array([1, 0.4, 0, 0.9, 0, 0.4, 1])

    def misfit(u):
        return ((u - target) ** 2).sum(), 2 * (u - target)

    found = minimize(misfit, [0] * 7, [0, 1], 0.01, cyclic=True, max_starts=1, min_dwell=2)
    assert (found.x.tolist(), found.TV) == ([1, 0, 0, 0, 0, 0, 1], 2)
    assert round_relaxed([1, 0, 0, 1], [0, 1], min_dwell=2, cyclic=True).tolist() == [1, 0, 0, 1]
    assert round_relaxed([1, 1, 1], [0, 1], previous=0, max_starts=0).tolist() == [0, 0, 0]


@pytest.mark.parametrize(
    ("keywords", "call", "complaint"),
    [
        ({"cyclic": True, "previous": 0}, None, "no previous"),
        ({"cyclic": "yes"}, None, "cyclic must be"),
        ({"max_starts": 1.5}, None, "max_starts must be a whole number"),
        ({"max_starts": 1, "levels": [1, 2]}, None, "level 0"),
        ({"levels": [1, 2]}, lambda c: c.started(1), r"c\.started: .*level 0"),
        ({}, lambda c: c.stopped(7), r"c\.stopped: 7 is not in the time set"),
        ({}, lambda c: c.started([1]), "is not in the time set"),
        ({}, lambda c: c.started(1, after=-1), "after must be finite and at least 0"),
        ({}, lambda c: c.started(1, after=pd.Timedelta("1h")), "timestamps"),
        ({"cyclic": True}, lambda c: c.shift(), "cannot move on"),
    ],
)
def test_what_has_no_meaning_is_refused(keywords, call, complaint):
    with pytest.raises(ModelError, match=complaint):
        call(priced([1, 1], **{"levels": [0, 1], "beta": 1} | keywords).c)


def test_other_solvers_refuse_a_start_and_a_refused_transformation_changes_nothing():
    m = tank(4, previous=0)
    m.c.admissible.deactivate()
    m.cost.set_value(m.starts)
    with pytest.raises(Exception, match=r"(?i)tvint\.mip|degree|linear"):
        pyo.SolverFactory("highs").solve(m)
    m.cold, before = -1, snapshot(m)
    with pytest.raises(ModelError, match="after must be"):
        pyo.TransformationFactory("tvint.mip").apply_to(m)
    assert snapshot(m) == before
