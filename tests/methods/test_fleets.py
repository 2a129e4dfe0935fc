"""Fleets whose units have continuous decisions, and the same answer on any number of cores."""

from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from plants import fleet, modulating_fleet
from support import global_optimum, tracking, worst_violation

from benchmarks import models
from benchmarks.plants import solver_with
from pyomo_tvint import TVControl
from pyomo_tvint.methods.fleet import decompose
from pyomo_tvint.runtime import threads


@pytest.mark.parametrize("battery", [False, True])
@pytest.mark.parametrize(("seed", "lag"), [(0, 0), (1, 1), (2, 0)])
def test_the_decomposition_alone_schedules_modulating_units(seed, lag, battery):
    m = modulating_fleet(seed, lag, battery)
    optimum, results = global_optimum(m), solver_with(["decomposition"]).solve(m)
    assert worst_violation(m) <= 1e-7
    assert results.problem.lower_bound <= optimum + 1e-6
    assert optimum - 1e-6 <= pyo.value(m.cost) <= 1.005 * optimum


@pytest.mark.parametrize("seed", range(2))
def test_bundles_of_units_keep_the_bound_and_the_shared_limit(seed, monkeypatch):
    monkeypatch.setattr(decompose, "MOST_BUNDLES", 4)  # so that HiGHS can solve a "large" fleet
    m = modulating_fleet(seed, lag=0, units=9, cells=6)
    optimum, results = global_optimum(m), solver_with(["decomposition"]).solve(m)
    assert worst_violation(m) <= 1e-7
    assert 0.97 * optimum <= results.problem.lower_bound <= optimum + 1e-6
    assert optimum - 1e-6 <= pyo.value(m.cost) <= 1.02 * optimum


def test_a_loose_gap_ends_the_decomposition_after_its_first_hasty_dive():
    solver = solver_with(["decomposition"])
    usual, loose = (
        solver.solve(modulating_fleet(0, lag=0, units=12), rel_gap=gap).extra_info
        for gap in (None, 0.2)
    )
    assert usual.gap < loose.gap <= 0.2
    assert loose.evaluations == 2  # the start, and one dive


@pytest.mark.slow
def test_dives_keep_a_reserve_where_a_feeder_leaves_only_scraps_of_room():
    m = models.load("tight_feeder").build()
    solver_with(["decomposition"]).solve(m, rel_gap=0.029)
    assert worst_violation(m) <= 1e-7


def jobs(lengths, cells):
    """Each needs a little less than its length, so whole levels ask for more than fractions do."""
    m = pyo.ConcreteModel()
    m.t, m.jobs = pyo.RangeSet(cells), pyo.RangeSet(0, len(lengths) - 1)
    m.on = TVControl(m.jobs, time=m.t, levels=[0, 1], beta=0.1, previous=0)
    m.done = pyo.Constraint(m.jobs, rule=lambda m, j: sum(m.on[j].u[:]) >= lengths[j] - 0.4)
    m.crane = pyo.Constraint(m.t, rule=lambda m, t: sum(m.on[:].u[t]) <= 2)
    m.cost = pyo.Objective(
        expr=sum(t * m.on[j].u[t] for j, t in m.jobs * m.t) + sum(m.on[:].penalty)
    )
    return m


@pytest.mark.parametrize("last", [4, 5])
def test_the_prices_prove_that_one_period_is_lacking_and_no_more(last):
    m = jobs([3, 5, 2, 6, 4, last], cells=12)
    message = solver_with(["decomposition"]).solve(m).extra_info.message
    assert ("that is proved" in message) == (global_optimum(m) is None) == (last == 5)
    assert "crane[" in message if last == 5 else worst_violation(m) == 0


def capped():
    m = tracking(cells=40)
    m.x.setub(0.5)
    return m


@pytest.mark.parametrize(
    ("build", "move", "only"),
    [
        (lambda: fleet("nested"), "decomposition", ["decomposition"]),
        (lambda: fleet("nested"), "neighbourhood", ["neighbourhoods"]),
        (capped, "beam search", None),
    ],
)
def test_the_course_of_a_solve_does_not_depend_on_where_it_runs(build, move, only, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 3)

    def course(**options):
        results = solver_with(only).solve(build(), **options)
        return [(step.move, step.J) for step in results.extra_info.history]

    alone = course(threads=1)
    assert move in dict(alone)
    assert course(threads=3) == alone
    with ThreadPoolExecutor(2) as pool:
        assert course(executor=pool) == alone
