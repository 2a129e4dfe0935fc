"""All that surrounds a solve, on a model whose F is an LP or an NLP."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from plants import DEMAND, PRICE, boiler, boiler_optimum, fleet
from support import snapshot, solve, solved, termination, worst_violation

from pyomo_tvint import check_optimality, compare, plot


@pytest.fixture(params=[0, 0.1], ids=["LP", "NLP"], scope="module")
def curvature(request):
    return request.param


@pytest.fixture(scope="module")
def optimum(curvature):
    return solved(boiler(curvature)) if curvature else boiler_optimum()


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("tvint_pg", {}),
        ("tvint_tr", {"subproblem": "milp"}),
        ("tvint_tr", {"cross_check": True, "relax": False}),
    ],
)
def test_other_methods_and_back_ends(curvature, optimum, solver, options):
    assert solved(boiler(curvature), solver, **options) == pytest.approx(optimum, rel=1e-6)


def test_compare(curvature, optimum):
    m = boiler(curvature)
    before = snapshot(m)
    report = compare(m)
    assert snapshot(m) == before
    assert report.agree
    assert pytest.approx([optimum] * 2, rel=1e-6) == [report.dp.J, report.milp.J]


def test_max_iter(curvature):
    m = boiler(curvature)
    results = solve(m, max_iter=0)
    assert (termination(results), results.extra_info.iterations) == ("maxIterations", 0)
    assert pytest.approx(3.7 * (sum(DEMAND) - 0.9 * 0.4)) == results.extra_info.history[0].J
    assert pyo.value(m.cost) == pytest.approx(results.extra_info.J)
    assert worst_violation(m) <= 1e-8


def test_the_answer_can_be_stored_and_loaded_later(curvature, optimum):
    m = boiler(curvature)
    before = snapshot(m)
    results = solve(m, load_solutions=False)
    assert snapshot(m) == before
    m.solutions.load_from(results)
    assert worst_violation(m) <= 1e-8
    assert pyo.value(m.cost) == pytest.approx(optimum)


def test_the_report_accepts_the_answer_and_no_worse_schedule(curvature):
    m = boiler(curvature)
    solved(m)
    before = snapshot(m)
    assert check_optimality(m).optimal
    assert snapshot(m) == before
    m.c.set_trajectory([0] * 6)
    report = check_optimality(m)
    assert not report.optimal
    assert report.improvements[0].kind == "insertion"


def test_the_plot_shows_the_decisions():
    m = boiler()
    solved(m)
    figure = plot(m)
    legends = (axes.get_legend_handles_labels()[1] for axes in figure.axes)
    assert any("load_" in label for labels in legends for label in labels)


def test_a_receding_horizon_equals_fresh_models(curvature):
    m = boiler(curvature, min_dwell=2)
    solved(m)
    for step in (1, 2):
        level = m.level[1].value
        m.c.shift()
        fresh = boiler(curvature, min_dwell=2, previous=m.c.previous, held_for=m.c.held_for)
        for model in (m, fresh):
            model.level[0].fix(level)
            for t in model.t:
                model.demand[t], model.price[t] = DEMAND[t - 6 + step - 1], PRICE[t - 6 + step - 1]
        assert solved(m) == pytest.approx(solved(fresh), rel=1e-6)


def test_starts_give_one_answer_wherever_they_run(curvature):
    answers = []
    with ThreadPoolExecutor(2) as pool:
        for options in ({"threads": 1}, {"threads": 2}, {"executor": pool}):
            m = boiler(curvature)
            info = solve(m, starts=3, **options).extra_info
            answers.append((info.J, info.evaluations, snapshot(m)))
    assert answers[0] == answers[1] == answers[2]


def test_a_fleet_gives_one_answer_with_an_executor_and_without():
    m, other = fleet("nested"), fleet("nested")
    with ThreadPoolExecutor(2) as pool:
        assert solved(m, executor=pool) == solved(other)
    assert snapshot(m) == snapshot(other)


def test_a_solved_model_can_be_cloned_and_pickled():
    m = pyo.ConcreteModel()
    m.plant = boiler(0.1)
    value = solved(m)
    for constraint in m.component_objects(pyo.Constraint):
        constraint._rule = None  # they are local functions
    assert solved(m.clone()) == pytest.approx(value)
    assert solved(pickle.loads(pickle.dumps(m))) == pytest.approx(value)
