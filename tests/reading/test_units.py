"""Rows on a unit's integers become its graph: against enumeration, and against keywords."""

from itertools import product

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from benchmarks.forms import FORMS, build
from pyomo_tvint import ModelError, TVControl, check_optimality, to_frame
from pyomo_tvint.continuous.linear_program import LinearProgram
from pyomo_tvint.methods.structure.rules import compile_rows
from pyomo_tvint.problem.control import Control
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.solvers.options import Options

CELLS = 5


def read(m):
    return Instance(m, Options().tolerances())


def solve(m, **options):
    return pyo.SolverFactory("tvint_tr").solve(m, options=options)


def accepted(graph, labels):
    """The labels along each path of the graph, one after another."""
    paths = [(0, ())]
    for index in graph.layer_of:
        layer = graph.layers[index].tolist()
        paths = [
            (head, (*path, *labels[level]))
            for node, path in paths
            for level, head in enumerate(layer[node])
            if head >= 0
        ]
    return {path for _, path in paths}


def random_rows(random, width, points):
    """Some that slide through time and are cut at the ends, and some anywhere, with limits that
    one of the `points` meets."""
    rows = []
    for _ in range(random.integers(1, 4)):
        reach = random.integers(2, 4)
        stencil = random.choice([0, 0, 1, -1, 2, -0.5, 1 / 3], reach * width)
        for cell in range(1 - reach, CELLS):
            padded = np.zeros((CELLS + 2 * reach) * width)
            padded[(cell + reach) * width :][: len(stencil)] = stencil
            rows.append(padded[reach * width : -reach * width])
    rows += [random.choice([0, 0, 1, -1], CELLS * width) for _ in range(random.integers(3))]
    matrix = np.array([row for row in rows if np.any(row)])
    limit = matrix @ random.choice(points) + random.choice([0, 0.4, 1, 2], len(matrix))
    return matrix, limit - (random.random() < 0.15)


@pytest.mark.parametrize("seed", range(60))
def test_the_graph_accepts_exactly_the_schedules_that_the_rows_accept(seed):
    random = np.random.default_rng(seed)
    table, allowed = np.array([[0], [2], [-1]]), random.random((CELLS, 3)) < 0.9
    allowed[:, 0] = True
    lower = random.choice([0, 0, 0, -1], (CELLS, 2))
    upper = lower + random.choice([0, 1, 1, 2], (CELLS, 2))
    lower[:, 0], upper[:, 0] = -1, 2
    choices = [
        list(product(table[allowed[i], 0], range(lower[i, 1], upper[i, 1] + 1)))
        for i in range(CELLS)
    ]
    points = np.array(list(product(*choices))).reshape(-1, 2 * CELLS)
    matrix, limit = random_rows(random, 2, points)
    is_equality = random.random(len(limit)) < 0.05
    floor, ones = np.where(is_equality, limit, -np.inf), np.ones(2 * CELLS)
    bounds = 1.0 * lower.ravel(), 1.0 * upper.ravel()
    program = LinearProgram(-ones, 0.0, *bounds, ones > 0, sparse.csr_matrix(matrix), floor, limit)
    control = Control("unit", table, 0.0, allowed=allowed)
    labels, _, graph = compile_rows(program, control, np.zeros(2, bool), ["rows"])
    values = np.column_stack([table[labels[:, 0]], labels[:, 1:]]).tolist()
    sums = points @ matrix.T
    is_solution = ((floor - 1e-9 <= sums) & (sums <= limit + 1e-9)).all(axis=1)
    assert accepted(graph, values) == set(map(tuple, points[is_solution].tolist()))


@pytest.mark.parametrize("seed", range(25))
def test_a_model_with_random_rows_keeps_its_optimum(seed):
    """The status has a nonlinear cost, and the flag a linear one, so that it may stay low."""
    random = np.random.default_rng(seed)
    points = np.array(list(product([0, 1], repeat=2 * CELLS)))
    matrix, limit = random_rows(random, 2, points)
    m, price, charge = pyo.ConcreteModel(), *random.normal(size=(2, CELLS))
    charge = np.abs(charge) if seed % 2 else charge
    m.flag = pyo.Var(range(CELLS), within=pyo.Binary)
    if seed % 3:
        m.on = on = pyo.Var(range(CELLS), within=pyo.Binary)
    else:
        m.unit = TVControl(time=range(CELLS), levels=[0, 1], beta=0)
        on = m.unit.u
    x = [variable for t in range(CELLS) for variable in (on[t], m.flag[t])]
    m.rows = pyo.Constraint(range(len(limit)), rule=lambda m, i: matrix[i] @ x <= limit[i])

    def cost(x):
        return sum(price[t] * (1 + x[2 * t]) ** 2 + charge[t] * x[2 * t + 1] for t in range(CELLS))

    m.cost = pyo.Objective(expr=cost(x))
    solutions = points[(points @ matrix.T <= limit + 1e-9).all(axis=1)]
    results = solve(m)
    if len(solutions) == 0:
        assert str(results.solver.termination_condition) == "infeasible"
    else:
        assert pyo.value(m.cost) == pytest.approx(min(map(cost, solutions)))
        assert [variable.value for variable in x] in solutions.tolist()


def nonlinear(form, hours=20):
    m = build(form, hours)
    m.cost.expr += sum(0.8 * m.power[t] ** 2 + 0.05 * m.store[t] * m.boiler[t] for t in m.t)
    return m


def runs_of(path):
    return np.diff(np.flatnonzero(np.diff([-1, *path, -1])))


@pytest.mark.parametrize("form", FORMS)
def test_each_published_form_gives_the_least_runs_with_its_own_ends(form):
    hours = 11
    (control,) = read(nonlinear(form, hours)).controls
    assert (control.name, control.own_levels.tolist()) == ("on", [[0], [1]])

    def is_legal(path):
        if form == "circular":
            switches = np.flatnonzero(np.array(path) != np.roll(path, 1))
            return len(switches) == 0 or runs_of(np.roll(path, -switches[0])).min() >= 4
        runs = runs_of((0,) * 4 + path)
        if form == "forward_sums" and (any(path[:4]) or (path[-1] and runs[-1] < 4)):
            return False
        return all(runs[:-1] >= 4) and (form != "sums_on_starts" or len(runs) <= 3)

    legal = set(filter(is_legal, product([0, 1], repeat=hours)))
    assert accepted(control.graph, control.levels[:, :1].tolist()) == legal


def test_a_nonlinear_plant_gets_the_value_that_it_gets_with_keywords():
    m, keywords = nonlinear("pairwise"), nonlinear("block")
    results = solve(m)
    assert str(results.solver.termination_condition) == "locallyOptimal"
    assert pyo.value(m.cost) == pytest.approx(solve(keywords).extra_info.J, rel=1e-3)
    assert to_frame(m)["on"].tolist() == [m.on[t].value for t in m.t]
    assert check_optimality(m).optimal


def tracking(block):
    """A lag that follows a wave. It needs no decision beside the control."""
    m, cells = pyo.ConcreteModel(), range(12)
    m.c, m.x = TVControl(time=cells, levels=[0, 1], previous=0, **block), pyo.Var(range(13))
    m.x[0].fix(0)
    m.lag = pyo.Constraint(cells, rule=lambda m, t: m.x[t + 1] == 0.5 * m.x[t] + m.c.u[t])
    m.cost = pyo.Objective(expr=sum((m.x[t] - 1 - np.sin(1.3 * t)) ** 2 for t in m.x) + m.c.penalty)
    return m


@pytest.mark.parametrize("start", ["binary", "continuous", "started"])
def test_starts_beside_a_block_with_rows_on_them_equal_its_keywords(start):
    m, cells = tracking({"beta": 0}), range(12)
    m.own = pyo.Var(cells, within=pyo.Binary if start == "binary" else pyo.NonNegativeReals)
    starts, m.rows = [m.own[t] for t in cells], pyo.ConstraintList()
    if start == "started":
        starts = [m.c.started(t) for t in cells]
    for t in cells:
        m.rows.add(starts[t] >= m.c.u[t] - (m.c.u[t - 1] if t else 0))
        m.rows.add(sum(starts[max(0, t - 2) : t + 1]) <= m.c.u[t])
    m.cost.expr += 0.2 * sum(starts)
    assert not read(m).has_decisions and len(read(m).equations.survey.rules) == len(m.rows)
    keywords = tracking({"switch_cost": {(0, 1): 0.2}, "min_dwell": {1: 3}})
    for options in ({}, {"subproblem": "milp"}, {"cross_check": True}):
        solve(m, **options)
        assert pyo.value(m.cost) == pytest.approx(solve(keywords).extra_info.J)


def test_new_data_in_a_row_changes_the_rule():
    m = tracking({"beta": 0.01})
    m.most = pyo.Param(initialize=0, mutable=True)
    m.budget = pyo.Constraint(expr=sum(m.c.u.values()) <= m.most)
    for m.most.value in (2, 4, 1):
        solve(m)
        assert m.c.trajectory().sum() == m.most.value


def test_a_row_that_became_a_rule_still_has_a_dual():
    m = nonlinear("pairwise", 10)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solve(m)
    assert {m.dual[row] for row in m.rules.values()} == {0}


def test_a_row_that_is_too_wide_stays_a_constraint_and_the_others_become_rules():
    m, weights = nonlinear("pairwise", 24), np.random.default_rng(0).uniform(1, 2, 24)
    m.rules.deactivate()
    m.starts = pyo.Constraint(m.t, rule=lambda m, t: m.start[t] >= m.on[t] - m.on[max(0, t - 1)])
    m.fuel = pyo.Constraint(expr=weights @ list(m.on.values()) <= 17)
    survey = read(m).equations.survey
    assert {rule.parent_component().name for rule in survey.rules} == {"starts"}
    assert any(constraint is m.fuel for constraint in survey.constraints)


def test_units_that_share_a_limit_stay_apart():
    m, cells = pyo.ConcreteModel(), range(8)
    m.on, m.start = (pyo.Var("abc", cells, within=pyo.Binary) for _ in range(2))
    m.starts = pyo.Constraint(
        "abc", cells[1:], rule=lambda m, i, t: m.start[i, t] >= m.on[i, t] - m.on[i, t - 1]
    )
    m.feeder = pyo.Constraint(cells, rule=lambda m, t: sum(m.on[:, t]) <= 2)
    misfit = sum((sum(m.on[:, t]) - 3 * (t > 3)) ** 2 for t in cells)
    m.cost = pyo.Objective(expr=misfit + 0.1 * sum(m.start.values()))
    assert [control.name for control in read(m).controls] == ["on[a]", "on[b]", "on[c]"]
    assert pytest.approx(4 + 0.2) == solve(m).extra_info.J


def test_rows_that_no_schedule_meets_are_named():
    m = nonlinear("pairwise", 10)
    m.short = pyo.Constraint(expr=m.on[1] - m.on[0] - m.on[2] >= 1)
    results = solve(m)
    assert str(results.solver.termination_condition) == "infeasible"
    assert "short" in results.extra_info.message


def test_an_integer_without_bounds_is_refused_in_a_nonlinear_model():
    m = nonlinear("pairwise", 10)
    m.crew = pyo.Var(m.t, within=pyo.NonNegativeIntegers)
    m.cost.expr += sum((m.crew[t] - m.power[t]) ** 2 for t in m.t)
    with pytest.raises(ModelError, match=r"crew\[0\].*narrow bounds"):
        solve(m)


def test_the_steps_on_a_linear_model_obey_its_rows():
    m = tracking({"beta": 0.01})
    m.cost.expr = m.c.penalty - sum((1.2 + np.sin(t)) * m.x[t] for t in m.x)
    m.pairs = pyo.Constraint(range(7), rule=lambda m, t: m.c.u[t] + m.c.u[t + 5] <= 1)
    optimum, steps = solve(m.clone()).extra_info, solve(m, refine=False, polish=False).extra_info
    assert pytest.approx(optimum.J) == steps.J
    assert not any(record.violation for record in steps.history)
    instance = read(m)
    instance.take_rows_as_rules(instance.start)
    paths = accepted(instance.controls[0].graph, [[0], [1]])
    every = product([0, 1], repeat=12)
    assert paths == {u for u in every if all(u[t] + u[t + 5] <= 1 for t in range(7))}
