"""The pieces of polishing against dense algebra and differences of J."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, minimize
from support import priced

from examples import lotka_volterra
from pyomo_tvint.methods.evaluator import Evaluator
from pyomo_tvint.methods.merit import OBJECTIVE
from pyomo_tvint.methods.polishing.edits import insertions
from pyomo_tvint.methods.polishing.hessian import updated
from pyomo_tvint.methods.polishing.newton_step import Region, best_edges
from pyomo_tvint.methods.polishing.switching_times import Timing
from pyomo_tvint.problem.segments import Segments
from pyomo_tvint.reading.data import Tolerances
from pyomo_tvint.reading.instance import Instance
from pyomo_tvint.runtime.clock import Clock


def positive_definite(random, size):
    root = random.normal(size=(size, size))
    return root @ root.T + np.eye(size)


@pytest.mark.parametrize("seed", range(10))
def test_a_newton_step_predicts_the_decrease_of_its_quadratic_program(seed):
    random, times = np.random.default_rng(seed), np.linspace(0, 10, 101)
    cells = np.array([20, 30, 45, 60, 70])
    hessian, slope = positive_definite(random, 5), random.normal(size=5) * 2 ** (seed - 3)
    pairs = np.column_stack([np.arange(4), np.arange(1, 5)])
    region = Region(cells - 15, cells + 25, pairs, np.full(4, 0.45))

    edges, decrease = best_edges(times, cells, slope, hessian, region)

    truth = minimize(
        lambda shift: shift @ (slope + hessian @ shift / 2),
        np.zeros(5),
        jac=lambda shift: slope + hessian @ shift,
        bounds=[(-1.5, 2.5)] * 5,
        constraints=LinearConstraint(np.diff(np.eye(5), axis=0), 0.45 - np.diff(times[cells])),
        tol=1e-12,
    )
    assert decrease == pytest.approx(-truth.fun, rel=1e-6)
    assert np.all((region.low <= edges) & (edges <= region.high))
    assert np.diff(edges).min() >= 5


def test_an_update_meets_the_secant_equation_or_is_damped():
    random = np.random.default_rng(0)
    hessian, shift = positive_definite(random, 4), random.normal(size=4)
    change = 2 * hessian @ shift + 0.1 * random.normal(size=4)
    assert updated(hessian, shift, change) @ shift == pytest.approx(change)

    damped = updated(hessian, shift, -change)
    assert np.linalg.eigvalsh(damped).min() > 0
    assert shift @ damped @ shift == pytest.approx(0.2 * shift @ hessian @ shift)
    assert updated(hessian, shift, change * np.nan) is hessian


def test_the_derivatives_in_the_switching_times_are_those_of_the_objective():
    instance = Instance(lotka_volterra.build(1024), Tolerances(1e-6, 1e-6))
    evaluator = Evaluator(instance.problem(0, instance.start), Clock(None))
    segments = Segments(np.array([0, 200, 340, 400, 450, 1024]), np.arange(5)[:, None] % 2)
    first = Timing(evaluator, OBJECTIVE, evaluator.evaluate(segments.schedule()), segments)
    timing = first.moved(first.cells + np.array([5, -3, 0, 2]))

    def slope(cells):
        moves = np.eye(4, dtype=int)
        later, earlier = ([timing.at(cells + m)[0].smooth for m in s] for s in (moves, -moves))
        return np.subtract(later, earlier) / (2 * width)

    width = 12 / 1024
    assert timing.slope == pytest.approx(slope(timing.cells), abs=2e-3)
    assert timing.slope != pytest.approx(first.slope, abs=2e-3)
    columns = [slope(timing.cells + m) - slope(timing.cells - m) for m in np.eye(4, dtype=int)]
    hessian = timing.curvature().matrix + np.diag(timing.diagonal)
    assert hessian == pytest.approx(np.array(columns) / (2 * width), abs=0.05)


def test_solving_again_equals_solving_a_clone():
    solver, m = pyo.SolverFactory("tvint_tr"), lotka_volterra.build(256)
    solver.solve(m)
    m.prey[0].fix(0.51)
    clone = m.clone()
    again, fresh = solver.solve(m).extra_info, solver.solve(clone).extra_info
    assert (again.J, again.evaluations) == (fresh.J, fresh.evaluations)


@pytest.mark.parametrize("seed", range(4))
def test_an_insertion_changes_a_linear_objective_as_predicted(seed):
    random = np.random.default_rng(seed)
    rules = {"previous": 3, "switch_cost": {(0, 3): 0.7}} if seed % 2 else {}
    m = priced(random.normal(size=30).tolist(), levels=[0, 1, 3], beta=0.2, **rules)
    instance = Instance(m, Tolerances(1e-6, 1e-6))
    evaluator = Evaluator(instance.problem(0, instance.start), Clock())
    iterate = evaluator.evaluate(random.integers(3, size=(6, 1)).repeat(5, axis=0))
    edits = [edit for place in insertions(evaluator, OBJECTIVE, iterate) for edit in place]
    changed = [evaluator.evaluate(edit.applied_to(iterate.schedule)).objective for edit in edits]
    assert len(edits) > 5
    assert changed == pytest.approx([iterate.objective + edit.predicted for edit in edits])
