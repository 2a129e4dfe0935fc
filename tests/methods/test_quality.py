"""How good the schedules are, against published values and enumeration."""

import numpy as np
import pyomo.environ as pyo
import pytest
from support import PLAIN, priced, solve, solved, tracking

from benchmarks.families import small_nonlinear
from benchmarks.instances import set_random_start
from examples import lotka_volterra, lotka_volterra_multimode, signal_reconstruction
from pyomo_tvint import minimize


def objectives(model, starts, switches=32, **options):
    """J from the model's own start, and then from the paper's random ones."""
    random = np.random.default_rng(0)
    found = [solve(model, **options).extra_info.J]
    for _ in range(starts):
        set_random_start(model, random, switches)
        found.append(solve(model, **options).extra_info.J)
    return np.array(found)


@pytest.mark.parametrize(
    ("example", "cells", "target", "starts"),
    [
        (lotka_volterra, 256, 0.7166, 5),
        (lotka_volterra, 1024, 0.6838, 10),
        (lotka_volterra, 4096, 0.67600, 1),
        (signal_reconstruction, 4096, 4.54e-3, 1),
    ],
)
def test_defaults_reach_the_best_known_values(example, cells, target, starts):
    from_zero, *from_random = objectives(example.build(cells), starts)
    assert from_zero <= target
    assert np.mean(np.array(from_random) <= target) >= 0.9


@pytest.mark.parametrize(
    ("example", "cells", "radius", "switches", "median", "spread"),
    [
        (lotka_volterra, 256, 0.4, 32, 0.7258, 0.01),
        (lotka_volterra, 1024, 0.4, 32, 0.6852, 0.002),
        (signal_reconstruction, 256, 0.125, 128, 7.0e-3, 0.15),
    ],
)
@pytest.mark.slow
def test_the_plain_method_reaches_the_reference_medians(
    example, cells, radius, switches, median, spread
):
    found = objectives(example.build(cells), 25, switches, radius=radius, **PLAIN)
    assert np.median(found) == pytest.approx(median, rel=spread)


@pytest.mark.slow
def test_multistart_reaches_the_best_known_value():
    assert solved(lotka_volterra.build(1024), starts=32) <= 0.683684 + 2e-5


def test_multimode_reaches_the_published_value():
    assert 0.92674 < solved(lotka_volterra_multimode.build()) <= 0.9399


@pytest.mark.slow
def test_defaults_usually_find_the_global_optimum():
    problems = [small_nonlinear(seed) for seed in range(32)]
    excess = np.array([solved(model) / optimum - 1 for model, optimum in problems])
    assert excess.min() > -1e-9
    assert np.mean(excess < 1e-9) >= 0.95
    assert excess.max() < 0.01


@pytest.mark.parametrize("cells", [1, 2, 37, 101])
@pytest.mark.parametrize("solver", ["tvint_tr", "tvint_pg"])
def test_a_good_start_is_never_made_worse(cells, solver):
    m = tracking(cells=cells)
    good = solved(m, starts=3)
    assert solved(m, solver) <= good
    assert solved(m, solver, polish=False) <= good


@pytest.mark.parametrize(("horizon", "height"), [(1e-3, 1), (1e4, 1), (1, 1000)])
@pytest.mark.slow
def test_units_of_time_and_of_the_levels_do_not_matter(horizon, height):
    misfit = signal_reconstruction.Misfit(128)

    def run(horizon, height):
        def fun(u):
            value, gradient = misfit(u / height)
            return value, gradient / height

        levels, edges = height * np.arange(-2, 3), np.linspace(0, horizon, 129)
        return minimize(fun, np.zeros(128), levels, 1e-4 / height, edges=edges).fun

    assert run(horizon, height) == pytest.approx(run(1, 1), rel=0.02)


@pytest.mark.slow
def test_free_switching_ends_near_the_relaxation():
    m = lotka_volterra.build(1024, beta=0)
    solved(m)
    assert pyo.value(m.cost) < 0.683684 - 10 * 1e-4


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("seed", "limit"), [(10, None), (16, None), (21, None), (14, 0.9)])
def test_trials_that_nearly_run_away_are_rejected(seed, limit):
    random = np.random.default_rng(seed)
    cells, step = int(random.choice([20, 30, 45, 60])), float(random.uniform(0.15, 0.5))
    m = priced(np.zeros(cells), levels=[0, 1, 2], beta=0.01)
    m.x = pyo.Var(range(cells + 1), bounds=(None, limit))
    m.x[0].fix(0.2)

    @m.Constraint(m.t)
    def heat(m, t):
        return m.x[t] == m.x[t - 1] + step * (m.x[t - 1] ** 2 - 2 * m.x[t - 1] + 0.9 * m.c.u[t])

    m.cost.expr += sum((x - 1) ** 2 for x in m.x.values())
    assert solved(m) < 0.15 * cells
