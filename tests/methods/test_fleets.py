"""Fleets whose units have continuous decisions, and the same answer on any number of cores."""

from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from plants import fleet, modulating_fleet
from support import global_optimum, solve, tracking, worst_violation

from pyomo_tvint.methods import plan
from pyomo_tvint.runtime import threads


@pytest.mark.parametrize("battery", [False, True])
@pytest.mark.parametrize(("seed", "lag"), [(0, 0), (1, 1), (2, 0)])
def test_the_decomposition_alone_schedules_modulating_units(seed, lag, battery, monkeypatch):
    monkeypatch.setattr(plan, "plan", lambda run: [plan.decompose])
    m = modulating_fleet(seed, lag, battery)
    optimum, results = global_optimum(m), solve(m)
    assert worst_violation(m) <= 1e-7
    assert results.problem.lower_bound <= optimum + 1e-6
    assert optimum - 1e-6 <= pyo.value(m.cost) <= 1.15 * optimum  # setpoints are coarse


def capped():
    m = tracking(cells=40)
    m.x.setub(0.5)
    return m


@pytest.mark.parametrize(
    ("build", "move"), [(lambda: fleet("nested"), "decomposition"), (capped, "beam search")]
)
def test_the_course_of_a_solve_does_not_depend_on_where_it_runs(build, move, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)

    def course(**options):
        return [(step.move, step.J) for step in solve(build(), **options).extra_info.history]

    alone = course(threads=1)
    assert move in dict(alone)
    assert course(threads=3) == alone
    with ThreadPoolExecutor(2) as pool:
        assert course(executor=pool) == alone
