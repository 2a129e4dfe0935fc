"""F and its gradient, against Pyomo's own evaluation and finite differences."""

import itertools
import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from support import (
    PLAIN,
    SCHEMES,
    assert_gradient_matches,
    discretize,
    reduced,
    solve,
    solved,
    tracking,
    variation,
)

from examples import heat_equation, lotka_volterra, signal_reconstruction
from pyomo_tvint import ModelError, TVControl


def fractional(cells, components=1):
    return np.random.default_rng(0).uniform(0.1, 0.9, (cells, components))


def recurrence(step, cells=6, start=0.4, levels=(0, 1), **variable):
    """``step(m, k)`` links x[k + 1] to x[k] and u[k]."""
    m = pyo.ConcreteModel()
    m.t, m.points = pyo.RangeSet(0, cells - 1), pyo.RangeSet(0, cells)
    m.c = TVControl(time=m.t, levels=levels, beta=1e-3)
    m.x = pyo.Var(m.points, **variable)
    m.x[0].fix(start)
    m.step = pyo.Constraint(m.t, rule=step)
    m.cost = pyo.Objective(expr=sum((m.x[k] - 0.5) ** 2 for k in m.points) + m.c.penalty)
    return m


@pytest.mark.parametrize(
    ("build", "cells", "level", "expected"),
    [
        (lotka_volterra.build, 256, 0, 4.12617347),
        (lotka_volterra.build, 256, 1, 5.16958956),
        (lotka_volterra.build, 4096, 0, 3.08724253),
        (signal_reconstruction.build, 256, 0, 0.07996788),
        (signal_reconstruction.build, 256, 1, 1.59495174),
        (signal_reconstruction.build, 4096, 0, 0.07999987),
    ],
)
def test_reference_values(build, cells, level, expected):
    function, _ = reduced(build(cells))
    assert function(np.full((cells, 1), float(level))) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("skips", [False, True])
@pytest.mark.parametrize("points", [(0, 3), (0, 0.1, 0.7, 1.11, 3)])
def test_every_scheme(scheme, skips, points):
    m = tracking(scheme, skip=(3 if scheme == "FORWARD" else 0) if skips else None, points=points)
    assert_gradient_matches(m, fractional(12))
    start = solve(m, max_iter=0).extra_info.history[0].J
    assert solved(m) < start / 2


@pytest.mark.parametrize("scheme", SCHEMES[2:])
def test_reduce_collocation_points_does_no_harm(scheme):
    m = tracking(None)
    discretize(m, scheme, 12).reduce_collocation_points(m, var=m.c.u, ncp=1, contset=m.t)
    assert solved(m) == pytest.approx(solved(tracking(scheme)))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_form_of_initial_condition(scheme):
    by_constraint, by_list = tracking(scheme), tracking(scheme)
    for m in (by_constraint, by_list):
        m.x[0].unfix()
        m.x[0].value = None
    by_constraint.initial = pyo.Constraint(expr=by_constraint.x[0] == 0.2)
    by_list.initial = pyo.ConstraintList(rule=[2 * by_list.x[0] == 0.4])
    expected = pytest.approx(solved(tracking(scheme)))
    assert (solved(by_constraint), solved(by_list)) == (expected, expected)


FUNCTIONS = {
    name: getattr(pyo, name)
    for name in [
        "exp",
        "log",
        "log10",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "sinh",
        "cosh",
        "tanh",
        "asin",
        "acos",
        "atan",
        "asinh",
        "atanh",
    ]
} | {
    "acosh": lambda a: pyo.acosh(1 + a),
    "abs": lambda a: abs(a - 0.4),
    "if": lambda a: pyo.Expr_if(a >= 0.4, a**2, 1 - a),
    "if in range": lambda a: pyo.Expr_if(pyo.inequality(0.4, a, 0.5), pyo.log(a), a),
    "powers": lambda a: a**a + 2**a + a**-1.5 + 1 / a,
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_every_function(function):
    def step(m, k):
        argument = 0.3 + 0.1 * pyo.sin(m.x[k]) + 0.3 * m.c.u[k]
        return m.x[k + 1] == 0.5 * m.x[k] + function(argument)

    m = recurrence(step)
    assert_gradient_matches(m, fractional(6))
    solved(m)


def cube(x, label="cube"):
    return x**3


@pytest.mark.parametrize(
    "callbacks",
    [
        {"function": cube},
        {"function": cube, "gradient": lambda args, fixed: [3 * args[0] ** 2, 0]},
        {"fgh": lambda args, order, fixed: (args[0] ** 3, [3 * args[0] ** 2, 0], None)},
    ],
)
def test_external_function_inside_newton(callbacks):
    def step(m, k):
        if m.component("cube") is None:
            m.cube = pyo.ExternalFunction(**callbacks)
        return m.x[k + 1] + m.cube(m.x[k + 1], "text") == m.x[k] + m.c.u[k]

    m = recurrence(step)
    assert_gradient_matches(m, fractional(6))
    native = recurrence(lambda m, k: m.x[k + 1] + m.x[k + 1] ** 3 == m.x[k] + m.c.u[k])
    assert solved(m) == pytest.approx(solved(native))


def test_functionals_anywhere_in_a_maximized_objective():
    m = tracking()
    m.roughness = pyo.Expression(expr=m.c.functional(lambda u: (np.sin(u).sum(), np.cos(u))))
    size = m.c.functional(lambda u: (u @ u, 2 * u))
    gain = -m.misfit * pyo.exp(0.01 * m.roughness) - 0.01 * pyo.sqrt(1 + size)
    m.cost.set_value(gain - 2 * m.c.penalty)
    m.cost.sense = pyo.maximize
    assert_gradient_matches(m, fractional(12))
    assert solve(m, max_iter=0).extra_info.J < solved(m) < 0


@pytest.mark.parametrize("scheme", ["BACKWARD", "LAGRANGE-RADAU"])
@pytest.mark.parametrize("guess", [None, 0, 1e4, -50])
def test_stiff_dae_from_poor_guesses(scheme, guess):
    """Robertson's reaction, with a catalyst as the control."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 40))
    m.c = TVControl(time=m.t, levels=[0, 1, 3], beta=1e-4)
    m.y = pyo.Var(m.t, range(3), initialize=guess)
    m.dy = DerivativeVar(m.y, wrt=m.t)
    m.y[0, 0].fix(1)
    m.y[0, 1].fix(0)

    @m.Constraint(m.t, range(3))
    def reaction(m, t, row):
        a, b, c = (m.y[t, i] for i in range(3))
        net = 0.04 * (1 + m.c.u[t]) * a - 1e4 * b * c
        return (m.dy[t, 0] == -net, m.dy[t, 1] == net - 3e7 * b**2, a + b + c == 1)[row]

    m.cost = pyo.Objective(expr=(m.y[40, 2] - 0.45) ** 2 + m.c.penalty)
    discretize(m, scheme, 10)
    assert_gradient_matches(m, fractional(10), 1e-5)
    assert solved(m) < 1e-3
    assert min(variable.value for variable in m.y.values()) > -1e-7


@pytest.mark.parametrize("guess", [None, 0.0, 100.0])
def test_algebraic_equation_that_is_singular_or_undefined_at_the_guess(guess):
    def step(m, k):
        return pyo.log(m.x[k + 1]) + m.x[k + 1] ** 2 == m.c.u[k] - 1

    m = recurrence(step, initialize=guess)
    assert_gradient_matches(m, fractional(6))
    solved(m)


def test_bounds_choose_the_branch_of_a_root():
    m = recurrence(lambda m, k: m.x[k + 1] ** 2 == 1 + m.c.u[k], start=-1, bounds=(None, 0))
    solved(m)
    assert m.x[3].value == pytest.approx(-1)


def test_heat_equation():
    m = heat_equation.build(steps=8, points=12)
    assert_gradient_matches(m, fractional(8, 2))
    solved(m)


@pytest.mark.parametrize("radiation", [0, 0.1])
def test_block_too_wide_for_a_band(radiation):
    """Every room exchanges heat with the hall, so no ordering gives a narrow band."""
    m, rooms = pyo.ConcreteModel(), range(150)
    m.t = pyo.RangeSet(4)
    m.c = TVControl(time=m.t, levels=[0, 1], beta=1e-3)
    m.x = pyo.Var(range(5), rooms)
    m.x[0, :].fix(0)

    @m.Constraint(m.t, rooms)
    def balance(m, k, room):
        inflow = sum(m.x[k, other] - m.x[k, room] for other in ([0] if room else rooms[1:]))
        loss = radiation * m.x[k, room] ** 4 if radiation else 0
        return m.x[k, room] - m.x[k - 1, room] == inflow - loss + room % 3 * m.c.u[k]

    m.cost = pyo.Objective(expr=sum((m.x[k, 7] - 1.5) ** 2 for k in m.t) + m.c.penalty)
    assert_gradient_matches(m, fractional(4))
    solved(m)


@pytest.mark.parametrize("seed", range(5))
def test_levels_are_priced_by_their_true_effect(seed):
    """With linear dynamics and a linear cost of the states, one exact step is globally optimal."""
    weights, levels = np.random.default_rng(seed).normal(size=6), [-2, 0, 1, 3]

    def states(u):
        return itertools.accumulate(u, lambda x, level: 0.5 * x + level**3, initial=0.4)

    def cost(u, x):
        return sum(
            w * s + (level - 0.5) ** 2
            for w, s, level in zip(weights.tolist(), x[1:], u, strict=True)
        )

    m = recurrence(lambda m, k: m.x[k + 1] == 0.5 * m.x[k] + m.c.u[k] ** 3, levels=levels)
    m.cost.set_value(cost(list(m.c.u.values()), list(m.x.values())) + m.c.penalty)
    every = itertools.product(levels, repeat=6)
    best = min(cost(u, list(states(u))) + 1e-3 * variation(u) for u in every)
    results = solve(m, radius=100, **PLAIN)
    assert results.extra_info.iterations == 1
    assert pyo.value(m.cost) == pytest.approx(best)


def test_a_diverging_trial_is_rejected():
    m = recurrence(lambda m, k: m.x[k + 1] == pyo.sqrt(m.x[k] ** 2 - 0.3 * m.c.u[k]), start=1)
    m.cost.set_value(m.x[6] + m.c.penalty)
    assert solved(m, radius=6, **PLAIN) < 0.33
    assert m.c.trajectory().sum() == 3


def test_newton_failure_names_the_time_and_the_equation():
    m = recurrence(lambda m, k: m.x[k + 1] ** 2 == 2.5 - k + 3 * m.c.u[k])
    with pytest.raises(ModelError, match=r"Newton.*time 4.*step\[3\].*x\[4\]"):
        solve(m, relax=False)
    solved(m)
    assert m.c.trajectory()[3:].all()


def test_an_equation_that_no_schedule_can_solve_is_named():
    results = solve(recurrence(lambda m, k: m.x[k + 1] ** 2 == 2.5 - k + m.c.u[k]))
    worst = [(each.name, each.amount) for each in results.extra_info.violations]
    assert worst == [("step[5]", pytest.approx(1.5)), ("step[4]", pytest.approx(0.5))]


def test_very_deep_and_very_long_expressions():
    m = recurrence(lambda m, k: m.x[k + 1] == m.x[k] + 0.05 * m.c.u[k])
    deep = m.x[6]
    for _ in range(20_000):
        deep = 0.9999 * pyo.sin(deep) + 1e-3 * m.x[2]
    m.cost.expr += deep + sum(1e-6 * math.cos(i) * m.x[i % 7] ** 2 for i in range(50_000))
    assert_gradient_matches(m, fractional(6))
    assert solve(m).extra_info.J < 1


def test_integral_over_a_second_continuous_set():
    m = pyo.ConcreteModel()
    m.t, m.z = ContinuousSet(bounds=(0, 1)), ContinuousSet(bounds=(0, 1))
    m.c = TVControl(time=m.t, levels=[0, 1], beta=1e-4)
    m.y = pyo.Var(m.z, m.t)
    m.by_time, m.by_space = DerivativeVar(m.y, wrt=m.t), DerivativeVar(m.y, wrt=m.z)
    m.transport = pyo.Constraint(
        m.z,
        m.t,
        rule=lambda m, z, t: (
            m.by_time[z, t] == -m.by_space[z, t] if z and t else pyo.Constraint.Skip
        ),
    )
    m.inlet = pyo.Constraint(
        m.t, rule=lambda m, t: m.y[0, t] == m.c.u[t] if t else pyo.Constraint.Skip
    )
    m.empty = pyo.Constraint(m.z, rule=lambda m, z: m.y[z, 0] == 0)
    m.misfit = Integral(m.z, wrt=m.z, rule=lambda m, z: (m.y[z, 1] - z) ** 2)
    m.cost = pyo.Objective(expr=m.misfit + m.c.penalty)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=8)
    assert_gradient_matches(m, fractional(8))
    solved(m)
