"""What the solver calls locally optimal, `check_optimality` accepts."""

import pyomo.environ as pyo
import pytest
from plants import random_store
from support import solve, worst_violation

from benchmarks import models
from pyomo_tvint import TVControl, check_optimality


@pytest.mark.parametrize("seed", range(40, 42))
@pytest.mark.parametrize("curvature", [0, 0.4])
@pytest.mark.parametrize("decisions", [False, True])
def test_on_random_models(decisions, curvature, seed):
    m = random_store(
        seed, decisions, 6 if decisions and curvature else 12, 1 + (seed % 3 == 0), curvature
    )
    is_solved = pyo.check_optimal_termination(solve(m))
    report = check_optimality(m)
    assert report.optimal == is_solved, report.verdict
    assert not is_solved or worst_violation(m) <= 1e-8


@pytest.mark.slow
@pytest.mark.parametrize("name", ["electrolyser", "hydro_cascade"])
def test_a_plant_is_accepted_unless_the_solver_says_that_it_stopped_early(name):
    m = models.load(name).build()
    message = solve(m).solver.termination_message
    assert "stopped early" in message or check_optimality(m).optimal


@pytest.mark.slow
def test_on_an_oscillator_where_polishing_stops_short_at_a_bound():
    m, step = pyo.ConcreteModel(), 10 / 400
    m.force = TVControl(time=range(400), levels=[-1, 0, 1], beta=0.01)
    m.x, m.y = pyo.Var(range(401), bounds=(-0.35, None)), pyo.Var(range(401))
    m.x[0].fix(0)
    m.y[0].fix(1)
    x, y, u = m.x, m.y, m.force.u
    m.speed = pyo.Constraint(
        range(400),
        rule=lambda m, t: x[t + 1] == x[t] + step * ((1 - y[t] ** 2) * x[t] - y[t] + u[t]),
    )
    m.place = pyo.Constraint(range(400), rule=lambda m, t: y[t + 1] == y[t] + step * x[t])
    m.cost = pyo.Objective(expr=step * sum(x[t] ** 2 + y[t] ** 2 for t in x) + m.force.penalty)
    pyo.assert_optimal_termination(solve(m))
    report = check_optimality(m)
    assert report.optimal, report.verdict
