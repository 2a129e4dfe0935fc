"""The bound of convex models, against enumeration."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from scipy import sparse
from support import obeys, solve, variation

from pyomo_tvint import TVControl, interpolant
from pyomo_tvint.methods.convex.quadratics import as_squares

CELLS, LEVELS = 5, [0, 1, 3]
VALLEY, STEP = (interpolant([-20, 0, 1, 20], ys) for ys in ([30, 0, 0.2, 19], [0, 0, 1, 1.5]))


def positive(x):
    return MaxExpression((x, 0))


# Of two states that may have either sign, and of the control, which is at least 0.
CONVEX = {
    "squares": lambda x, y, u: (x - 1) ** 2 + 0.3 * y * y + u**2 / 10,
    "abs": lambda x, y, u: abs(x - 1) + 2 * abs(y + 0.2),
    "exponentials": lambda x, y, u: pyo.exp(-x) + 2**y + pyo.cosh(x - y) / 5,
    "definite": lambda x, y, u: x * x + x * y + y**2 - 2 * x,
    "singular": lambda x, y, u: (x - y - 1) * (2 * x - 2 * y + 1),
    "difference of squares": lambda x, y, u: 2 * (x - 1) ** 2 - x**2 + y**4,
    "nested": lambda x, y, u: positive(1 - x) ** 2 + pyo.exp((x * x - x * y + y * y) / 20),
    "minus concave": lambda x, y, u: x**2 - pyo.log(1 + u) - pyo.sqrt(u) - MinExpression((y, 1)),
    "powers": lambda x, y, u: u**3 / 20 + 2 / (1 + u) + abs(x - 1) ** 1.5,
    "table": lambda x, y, u: VALLEY(u - 0.5) + (x - 1) ** 2,
}
NOT_CONVEX = {
    "concave": lambda x, y, u: -((x - 1) ** 2),
    "indefinite": lambda x, y, u: x * x + 2.001 * x * y + y * y,
    "product": lambda x, y, u: x * u + x**2,
    "difference of squares": lambda x, y, u: x**2 - 0.01 * y**2,
    "odd power": lambda x, y, u: x**3,
    "double well": lambda x, y, u: (x**2 - 1) ** 2,
    "bell": lambda x, y, u: pyo.exp(-(x**2)),
    "root": lambda x, y, u: pyo.sqrt(1 + abs(x)),
    "pole": lambda x, y, u: 1 / (u - 0.5) + x**2,
    "least": lambda x, y, u: MinExpression((x**2, y**2)),
    "sine": lambda x, y, u: pyo.sin(x),
    "branch": lambda x, y, u: pyo.Expr_if(x <= 1, x**2, 0),
    "step": lambda x, y, u: STEP(x),
    "held edges": lambda x, y, u: VALLEY(x),
}


def plant(term, seed, form="objective"):
    """A random linear system with this cost in each cell, and its optimum by enumeration."""
    random = np.random.default_rng(seed)
    rates, gains = random.uniform(-0.6, 0.6, (2, 2)), random.uniform(-1, 1, (2, CELLS))
    beta, rules = random.uniform(0, 0.3), {"previous": 1, "min_dwell": 1 + seed % 2}
    sign, radius = -1 if form == "maximize" else 1, 4.0 if form == "limited" else math.inf
    m = pyo.ConcreteModel()
    m.t = pyo.RangeSet(0, CELLS - 1)
    m.c = TVControl(time=m.t, levels=LEVELS, beta=beta, **rules)
    m.x, m.paid = pyo.Var(range(CELLS + 1), range(2), initialize=0.5), pyo.Var(m.t, initialize=0)
    m.x[0, :].fix()
    m.rows, terms = pyo.ConstraintList(), []
    for t in m.t:
        for i in range(2):
            free = sum(rates[i, j] * m.x[t, j] for j in range(2))
            m.rows.add(m.x[t + 1, i] == free + gains[i, t] * m.c.u[t])
        terms.append(term(m.x[t + 1, 0], m.x[t + 1, 1], m.c.u[t]))
        if form == "limited":
            m.rows.add(m.x[t + 1, 0] ** 2 + m.x[t + 1, 1] ** 2 <= radius)
        if form in ("equality", "epigraph"):
            m.rows.add(m.paid[t] == terms[t] if form == "equality" else m.paid[t] >= terms[t])
            terms[t] = m.paid[t]
    m.cost = pyo.Objective(expr=sign * (sum(terms) + m.c.penalty), sense=sign)

    values = []
    for schedule in itertools.product(LEVELS, repeat=CELLS):
        x, value = np.full(2, 0.5), beta * variation(schedule, previous=1)
        for t, u in enumerate(schedule):
            x = rates @ x + gains[:, t] * u
            value += pyo.value(term(*x.tolist(), u)) if x @ x <= radius else math.inf
        values += [value] * obeys(schedule, [1] * CELLS, **rules)
    return m, min(values)


def bound_of(results, sign=1):
    return results.problem.lower_bound if sign > 0 else -results.problem.upper_bound


@pytest.mark.parametrize(("seed", "name"), [*enumerate(CONVEX)])
def test_rel_gap_proves_the_optimum_of_a_convex_cost(seed, name):
    m, optimum = plant(CONVEX[name], seed)
    results = solve(m, rel_gap=1e-5)
    assert optimum - 2e-5 * abs(optimum) <= bound_of(results) <= optimum + 1e-7
    assert "rel_gap" not in results.extra_info.message


@pytest.mark.parametrize("form", ["maximize", "limited", "equality", "epigraph"])
def test_other_ways_to_write_it(form):
    m, optimum = plant(CONVEX["squares"], 3, form)
    bound = bound_of(solve(m, rel_gap=1e-5), -1 if form == "maximize" else 1)
    assert optimum - 2e-5 * abs(optimum) <= bound <= optimum + 1e-7


def test_with_decisions():
    """A free decision takes half of each error, so a square is halved."""
    m, _ = plant(lambda x, y, u: 0 * u, 2)
    m.help = pyo.Var(m.t)
    helped = ((m.x[t + 1, 0] - 1 + m.help[t]) ** 2 + m.help[t] ** 2 for t in m.t)
    m.cost.set_value(sum(helped) + m.c.penalty)
    optimum = plant(lambda x, y, u: (x - 1) ** 2 / 2, 2)[1]
    assert solve(m).extra_info.gap is not None
    assert optimum - 2e-5 <= bound_of(solve(m, rel_gap=1e-5)) <= optimum + 1e-7


@pytest.mark.parametrize("seed", range(3))
def test_a_relaxation_gives_a_bound_with_the_switching_costs(seed):
    m, optimum = plant(CONVEX["squares"], seed)
    assert solve(m).extra_info.gap is None
    results = solve(m, relax=True)
    assert results.extra_info.relaxed < bound_of(results) <= optimum + 1e-7


@pytest.mark.parametrize(("seed", "name"), [*enumerate(NOT_CONVEX)])
def test_no_bound_without_a_proof_of_convexity(seed, name):
    results = solve(plant(NOT_CONVEX[name], seed)[0], rel_gap=0.5)
    assert results.extra_info.gap is None
    assert "cost is not shown to be convex" in results.extra_info.message


@pytest.mark.parametrize("form", ["equality", "epigraph"])
def test_no_bound_for_a_concave_cost_in_a_row(form):
    m, _ = plant(NOT_CONVEX["concave"], 0, form)
    m.paid.setlb(-100)
    assert solve(m, rel_gap=0.5).extra_info.gap is None


@pytest.mark.parametrize("seed", range(20))
def test_a_form_is_a_sum_of_squares_only_if_it_is_semidefinite(seed):
    random = np.random.default_rng(seed)
    factor = random.normal(size=(random.integers(1, 9), 7)) * 10.0 ** random.uniform(-3, 3, 7)
    factor[:, seed % 7] = 0
    matrix, x = (-1) ** seed * factor.T @ factor, random.normal(size=7)
    weights, rows = as_squares(sparse.csr_matrix(matrix))
    assert weights @ (rows @ x) ** 2 == pytest.approx(x @ matrix @ x, rel=1e-8)
    i, j = (seed + 1) % 7, (seed + 2) % 7
    matrix[i, j] = matrix[j, i] = 1.000001 * math.sqrt(matrix[i, i] * matrix[j, j])
    assert as_squares(sparse.csr_matrix(matrix)) is None
