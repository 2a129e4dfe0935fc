"""What release 0.2.0 pickled loads whole, and solves. See `pyomo_tvint.migration`."""

import itertools
import pickle
from datetime import timedelta

import numpy as np
import pyomo.environ as pyo
import pytest
from compatibility import stored_0_2_0 as stored
from compatibility.stored import DEMAND, misfit, scalar
from support import solved

from pyomo_tvint import ModelError, plot, to_frame

# The steam unit carries all it can, and the turbine starts once: 20 * 348 + 45 * 41 + 50.
DISPATCH = 8855


@pytest.mark.parametrize("name", stored.MODELS)
def test_models(name):
    fresh = stored.MODELS[name]()
    unsolved, done = stored.load("unsolved")[name], stored.load("solved")[name]
    released = pyo.value(done.cost)
    assert to_frame(unsolved).sort_index(axis=1).equals(to_frame(fresh).sort_index(axis=1))
    copies = [pickle.loads(pickle.dumps(unsolved.clone())), unsolved]
    assert [solved(m) for m in copies] == pytest.approx([solved(fresh)] * 2)
    assert solved(done) <= released + 1e-7


def test_a_model_keeps_its_rules_and_takes_those_of_today():
    m, fresh = stored.load("unsolved")["dispatch"], stored.dispatch()
    steam = m.unit["steam"]
    assert (steam.min_dwell, steam.switch_cost) == ({1: timedelta(hours=3)}, {(0, 1): 400})
    assert (steam.max_starts, steam.cyclic) == (None, False)
    for model in (m, fresh):
        solved(model)
        model.unit[:].shift(timedelta(hours=2))
        model.unit["turbine"].max_starts = 1
        model.cost.expr += 7 * model.unit["turbine"].started(stored.HOURS[3])
    assert solved(m) == pytest.approx(solved(fresh))


def test_an_abstract_model():
    u = np.array(list(itertools.product(range(3), repeat=8)))
    jumps = np.diff(u)
    costs = ((u - DEMAND) ** 2).sum(1) + 0.3 * abs(jumps).sum(1) + 0.1 * (jumps == 2).sum(1)
    overstays = ((jumps[:, 1:] == 0) & (jumps[:, :-1] == 0)).any(1)
    assert solved(stored.load("abstract").create_instance()) == pytest.approx(
        min(costs[~overstays])
    )


def test_models_before_and_after_the_mip_transformation():
    before = stored.load("unsolved")["dispatch"]
    for m in (stored.load("mip"), pyo.TransformationFactory("tvint.mip").create_using(before)):
        m.del_component("dual")
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
        assert pyo.value(m.cost) == pytest.approx(DISPATCH)


def test_results_of_the_older_interface():
    m, results = stored.load("older_results")
    info = results.extra_info
    assert pyo.check_optimal_termination(results)
    assert [info.J, pyo.value(m.cost)] == pytest.approx([DISPATCH] * 2)
    assert results.problem.lower_bound == pytest.approx(info.J * (1 - info.gap))
    assert m.dual[m.supply[5]] == pytest.approx(45)
    assert plot(results).axes and plot(m).axes

    m, results = stored.load("older_unloaded")
    m.solutions.load_from(results)
    assert pyo.value(m.cost) == pytest.approx(DISPATCH)

    violations = stored.load("older_infeasible")[1].extra_info.violations
    assert sum(violation.amount for violation in violations) == pytest.approx(5)


def test_results_of_the_newer_interface():
    m, results = stored.load("newer_results")
    results.solution_loader.load_solution()
    assert [results.incumbent_objective, pyo.value(m.cost)] == pytest.approx([DISPATCH] * 2)
    assert results.solution_loader.get_duals()[m.supply[5]] == pytest.approx(45)
    assert (results.solver_config.rel_gap, results.solver_config.time_limit) == (1e-3, 300)


def test_solvers_keep_their_options():
    older, newer = stored.load("solvers")
    assert older.options["rel_gap"] == newer.config.rel_gap == 1e-3
    for solver in (older, newer):
        assert pytest.approx(DISPATCH) == solver.solve(stored.dispatch()).extra_info.J


def test_the_result_of_minimize_and_the_reports():
    result, comparison, report = map(stored.load, ("minimize", "compare", "optimality"))
    assert result.fun == pytest.approx(misfit(result.x)[0] + 0.3 * result.TV)
    assert plot(result).axes and plot(comparison).axes
    assert comparison.agree and "the back ends agree" in str(comparison)
    assert pytest.approx(solved(scalar())) == comparison.dp.J
    assert not report.optimal and "Not optimal" in str(report)
    assert isinstance(stored.load("error"), ModelError)
