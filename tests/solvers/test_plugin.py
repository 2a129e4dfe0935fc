"""The plugins: both interfaces, limits, results, and solving again."""

import io
import itertools
import logging
import signal

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from support import (
    PLAIN,
    run_python,
    snapshot,
    solve,
    solved,
    termination,
    tracking,
    worst_violation,
)

from examples import lotka_volterra, signal_reconstruction
from pyomo_tvint import compare, minimize
from pyomo_tvint.reading import equations


@pytest.mark.parametrize("name", ["tvint_tr", "tvint_pg"])
def test_both_interfaces_claim_a_local_optimum_and_no_bound(name):
    m, other = tracking(), tracking()
    legacy, new = pyo.SolverFactory(name).solve(m), SolverFactory(name).solve(other, seed=0)
    assert termination(legacy) == "locallyOptimal"
    assert legacy.problem.lower_bound == new.objective_bound == -np.inf
    assert new.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert new.incumbent_objective == legacy.problem.upper_bound == pytest.approx(pyo.value(m.cost))
    for info in (legacy.extra_info, new.extra_info):
        objectives = [record.J for record in info.history]
        assert len(objectives) == info.iterations + 1 > 1
        assert objectives == sorted(objectives, reverse=True)
        assert pytest.approx((pyo.value(m.misfit), pyo.value(m.c.tv))) == (info.F, info.TV)


def test_options_of_one_call_do_not_reach_the_next(capsys):
    solver = pyo.SolverFactory("tvint_tr")
    first = solver.solve(tracking(), options={"max_iter": 1}, tee=True, timelimit=100)
    assert (termination(first), first.extra_info.iterations) == ("maxIterations", 1)
    assert "trust region" in capsys.readouterr().out
    assert termination(solver.solve(tracking())) == "locallyOptimal"
    assert capsys.readouterr().out == ""
    solver.options["max_iter"] = 0
    assert termination(solver.solve(tracking())) == "maxIterations"


def test_the_new_interface_raises_on_a_limit_unless_told_not_to():
    solver = SolverFactory("tvint_tr")
    with pytest.raises(NoOptimalSolutionError):
        solver.solve(tracking(), max_iter=1)
    results = solver.solve(tracking(), max_iter=1, raise_exception_on_nonoptimal_result=False)
    assert results.solution_status is SolutionStatus.feasible


@pytest.mark.parametrize("legacy", [True, False])
def test_solutions_can_be_loaded_later(legacy):
    m = tracking()
    m.cap = pyo.Constraint(expr=m.x[3] <= 5)
    before = snapshot(m)
    results = (pyo.SolverFactory if legacy else SolverFactory)("tvint_tr").solve(
        m, load_solutions=False
    )
    assert snapshot(m) == before
    m.solutions.load_from(results) if legacy else results.solution_loader.load_vars()
    assert pyo.value(m.cost) == pytest.approx(results.extra_info.J)
    assert worst_violation(m) < 1e-8


def test_results_and_the_log_can_be_written(tmp_path):
    text = io.StringIO()
    pyo.SolverFactory("tvint_tr").solve(tracking(), logfile=tmp_path / "log").write(ostream=text)
    assert "trust region" in (tmp_path / "log").read_text()
    assert "Number of variables: 38" in text.getvalue()
    assert "Termination condition: locallyOptimal" in text.getvalue()


def test_messages_go_through_logging(caplog, capsys):
    with caplog.at_level(logging.DEBUG, "pyomo_tvint"):
        solve(tracking(), max_iter=1)
    assert "trust region" in caplog.text
    assert caplog.records[-1].levelno == logging.WARNING
    assert tuple(capsys.readouterr()) == ("", "")


@pytest.mark.parametrize("subproblem", ["dp", "milp"])
@pytest.mark.parametrize("starts", [1, 3])
def test_ctrl_c_returns_the_best_schedule_so_far(subproblem, starts):
    m, calls = tracking(cells=64), []

    def impatient(u):
        calls.append(u)
        if len(calls) == 8:
            signal.raise_signal(signal.SIGINT)
        return 0.0, 0 * u

    m.cost.expr += m.c.functional(impatient)
    results = solve(m, subproblem=subproblem, starts=starts)
    assert termination(results) == "userInterrupt"
    assert len(calls) < 12
    assert pyo.value(m.cost) == pytest.approx(results.extra_info.J)
    assert pyo.value(m.cost) < results.extra_info.history[0].J
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("options", [{}, {"subproblem": "milp"}, {"starts": 50}])
def test_time_limit(options):
    m = tracking()
    results = solve(m, time_limit=0, **options)
    assert (termination(results), results.extra_info.iterations) == ("maxTimeLimit", 0)
    assert pyo.value(m.cost) == pytest.approx(results.extra_info.history[0].J)
    assert worst_violation(m) < 1e-8


@pytest.mark.parametrize("options", [PLAIN, {}, {"subproblem": "milp", **PLAIN}])
@pytest.mark.parametrize("solver", ["tvint_tr", "tvint_pg"])
def test_the_scale_of_the_objective_changes_nothing(solver, options):
    """Another factor orders the tape's sums otherwise, and a beam breaks ties by the last bit. So
    the steps are the same up to the first beam, and from there on about as good."""
    steps, ends = [], []
    for scale in (1, 1e-6, 1e6):
        m = lotka_volterra.build(128)
        m.cost.set_value(scale * m.cost.expr)
        history = solve(m, solver, **options).extra_info.history
        before = itertools.takewhile(lambda record: record.move != "beam search", history)
        steps.append([record.J / scale for record in before])
        ends.append(pyo.value(m.cost) / scale)
    assert steps[1:] == [pytest.approx(steps[0], rel=1e-12)] * 2
    assert ends[1:] == pytest.approx([ends[0]] * 2, rel=1e-12 if options else 2e-4)


@pytest.mark.parametrize("method", ["tvint_tr", "tvint_pg"])
def test_compare(method):
    m = tracking(cells=24)
    before = snapshot(m)
    report = compare(m, method=method)
    assert snapshot(m) == before
    assert report.agree
    assert report.speedup == report.milp_time / report.dp_time
    assert pytest.approx(solved(m, method, cross_check=True)) == report.dp.J
    assert f"Identical subproblems: {len(report.subproblems)}" in str(report)


@pytest.mark.parametrize("method", ["tvint_tr", "tvint_pg"])
def test_minimize_equals_the_pyomo_model(method):
    fun, edges = signal_reconstruction.Misfit(64), np.linspace(-1, 1, 65)
    result = minimize(fun, np.zeros(64), range(-2, 3), 1e-4, method=method, edges=edges, **PLAIN)
    assert result.success
    assert result.fun == pytest.approx(fun(result.x)[0] + 1e-4 * np.abs(np.diff(result.x)).sum())
    assert result.fun == pytest.approx(solved(signal_reconstruction.build(64), method, **PLAIN))


def test_minimize_takes_vector_levels_and_rules():
    target = np.array([[0, 1], [1, 0], [0, 1], [0, 1]])

    def fun(u):
        return ((u - target) ** 2).sum(), 2 * (u - target)

    result = minimize(fun, [(1, 0)] * 4, [(1, 0), (0, 1)], 0.1, max_switches=1, previous=(1, 0))
    assert result.x.tolist() in ([[0, 1]] * 4, [[1, 0]] * 2 + [[0, 1]] * 2)
    assert result.fun == pytest.approx(2.2)


@pytest.fixture
def readings(monkeypatch):
    calls, read = [], equations.read
    monkeypatch.setattr(equations, "read", lambda *given: calls.append(1) or read(*given))
    return calls


CHANGES = {
    "parameter": (False, lambda m: m.gain.set_value(0.7)),
    "initial state": (False, lambda m: m.x[0].fix(-1)),
    "previous": (False, lambda m: setattr(m.c, "previous", -1)),
    "fixed control": (False, lambda m: m.c.u[1.5].fix(2)),
    "bound": (False, lambda m: m.x[1].setub(0)),
    "constraint": (True, lambda m: m.add_component("cap", pyo.Constraint(expr=m.x[1] <= 0))),
    "equation": (True, lambda m: m.ode[1].set_value(m.dx[1] == 3)),
    "objective": (True, lambda m: m.cost.set_value(m.x[3] + m.c.penalty)),
    "expression": (True, lambda m: m.misfit.set_value(m.x[3] ** 2)),
    "fixed state": (True, lambda m: (m.ode[1].deactivate(), m.x[1].fix(2))),
}


@pytest.mark.parametrize(("structural", "change"), CHANGES.values(), ids=CHANGES)
def test_solving_again_reads_the_equations_only_after_a_structural_change(
    readings, structural, change
):
    m, fresh = tracking(), tracking()
    first = solved(m, **PLAIN)
    m.c.set_trajectory([0] * 12)
    change(m)
    second = solved(m, **PLAIN)
    assert len(readings) == 1 + structural
    change(fresh)
    assert first != second == solved(fresh, **PLAIN)


def test_a_second_process_compiles_nothing():
    solved(tracking())
    script = """
from numba.core import event
from support import solved, tracking
with event.install_recorder("numba:compile") as compilations:
    solved(tracking())
print(len(compilations.buffer))
"""
    assert run_python("-c", script).strip() == "0"


@pytest.mark.parametrize("has_cache_folder", [True, False])
def test_a_read_only_installation_works(tmp_path, has_cache_folder):
    (tmp_path / "__pycache__").touch()  # a file in the folder's place stops even the root user
    (tmp_path / "installed.py").write_text(
        "from pyomo_tvint.runtime.compiled import kernel\nprint(kernel(lambda x: x + 1)(1))"
    )
    home = str(tmp_path / ("home" if has_cache_folder else "__pycache__"))
    places = {"HOME": home, "XDG_CACHE_HOME": home, "NUMBA_CACHE_DIR": ""}
    assert run_python("installed.py", cwd=tmp_path, **places).strip() == "2"
    assert any(tmp_path.rglob("*.nbc")) == has_cache_folder


def test_pyomo_command(tmp_path):
    (tmp_path / "plant.py").write_text("from support import tracking\nmodel = tracking()\n")
    options = "--solver-options=polish=false refine=False starts=2 radius=0.5"
    command = "-m", "pyomo.scripting.pyomo_main", "solve", "--solver=tvint_tr", options
    output = run_python(*command, "--summary", "--results-format=json", "plant.py", cwd=tmp_path)
    expected = solved(tracking(), starts=2, radius=0.5, **PLAIN)
    assert f"{expected:.8f}"[:-1] in output
    assert "c.u[1.5]" in (tmp_path / "results.json").read_text()
