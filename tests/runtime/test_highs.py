"""HiGHS can be stopped, keeps its best, and leaves the user's own solves alone."""

import itertools

import highspy
import numpy as np
import pytest

from pyomo_tvint.runtime import highs as running
from pyomo_tvint.runtime.child import Child
from pyomo_tvint.runtime.status import Status, Stop

STATUS = highspy.HighsModelStatus


def knapsack(items, rows, integer=True):
    random = np.random.default_rng(0)
    weights = random.integers(1, 1000, (rows, items)).astype(float)
    profit, room = weights.mean(axis=0) + random.random(items) * 50, weights.sum(axis=1) / 2
    highs, columns = highspy.Highs(), np.arange(items)
    highs.silent()
    highs.addVars(items, np.zeros(items), np.ones(items))
    highs.changeColsCost(items, columns, profit)
    highs.changeColsIntegrality(items, columns, np.full(items, integer, np.uint8))
    highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
    highs.changeObjectiveOffset(7.0)
    for row, limit in zip(weights, room, strict=True):
        highs.addRow(-np.inf, limit, items, columns, row)
    highs.setOptionValue("mip_rel_gap", 0.0)
    return highs, profit, weights, room


def never():
    pass


def stop_when(condition):
    def check():
        if condition():
            raise Stop(Status.TIME_LIMIT)

    return check


@pytest.fixture(params=["here", "child", "no child"])
def place(request, monkeypatch):
    if request.param != "here":
        monkeypatch.setattr(running, "_SMALL_MIP", 0)
    if request.param == "no child":
        monkeypatch.setattr("pyomo_tvint.runtime.child._idle", {})
        monkeypatch.setattr("sys.executable", "")


def test_the_optimum_is_found_in_silence(place, capfd):
    highs, profit, weights, room = knapsack(10, 3)
    highs.silent(False)
    result = running.solve_mip(highs, never)
    choices = np.array(list(itertools.product([0, 1], repeat=10)))
    best = 7 + (choices[(choices @ weights.T <= room).all(axis=1)] @ profit).max()
    assert result.status == STATUS.kOptimal
    assert [result.objective, result.bound, 7 + result.values @ profit] == pytest.approx([best] * 3)
    assert capfd.readouterr() == ("", "")


def test_a_stop_keeps_the_best_solution(place):
    highs, profit, weights, room = knapsack(60, 15)
    found = []
    highs.cbMipImprovingSolution += lambda event: found.append(event.data_out.mip_solution @ profit)
    result = running.solve_mip(highs, stop_when(lambda: len(found) > 1))
    assert result.status == STATUS.kInterrupt
    assert result.objective == pytest.approx(7 + max(found))
    assert (weights @ result.values <= room + 1e-6).all()


def test_options_starts_and_callbacks_count(place):
    highs, profit, *_ = knapsack(60, 15)
    start = highspy.HighsSolution()
    start.col_value = np.eye(60)[3]
    highs.setSolution(start)
    highs.cbMipInterrupt += lambda event: event.interrupt()
    result = running.solve_mip(highs, never)
    assert (result.status, result.objective) == (STATUS.kInterrupt, pytest.approx(7 + profit[3]))

    highs, *_ = knapsack(60, 15)
    highs.setOptionValue("mip_max_improving_sols", 1)
    assert running.solve_mip(highs, never).status == STATUS.kSolutionLimit


@pytest.mark.parametrize(
    "options",
    [
        {"mip_rel_gap": 1 / 3, "mip_abs_gap": 0.1 + 0.2},
        {"mip_allow_restart": False, "presolve_rule_off": 1 << 12},  # highspy shows neither
    ],
)
def test_the_child_gets_every_option_exactly(options, monkeypatch):
    monkeypatch.setattr(running, "_SMALL_MIP", 0)
    highs, sent, send = knapsack(10, 3)[0], [], Child.send
    monkeypatch.setattr(Child, "send", lambda *given: (sent.append(given[1]), send(*given)))
    running.set_options(highs, **options)
    running.solve_mip(highs, never)
    rules = options.get("presolve_rule_off", 0) | 1 << 16
    assert (options | {"presolve_rule_off": rules}).items() <= sent[-1][1].items()


def test_a_refused_option_is_named():
    for option in {"no_such_option": 1}, {"mip_rel_gap": -1.0}:
        with pytest.raises(RuntimeError, match=next(iter(option))):
            running.set_options(knapsack(3, 1)[0], **option)


def test_what_the_child_refuses_is_solved_here(monkeypatch, caplog):
    expected = running.solve_mip(knapsack(10, 3)[0], never).objective
    monkeypatch.setattr(running, "_SMALL_MIP", 0)
    monkeypatch.setattr(running, "_changed_options", lambda _: {"of_another_version": 1})
    with caplog.at_level("INFO", running.logger.name):
        assert running.solve_mip(knapsack(10, 3)[0], never).objective == expected
    assert "of_another_version" in caplog.text


def test_an_error_in_a_run_leaves_no_earlier_verdict(monkeypatch):
    mip, lp = knapsack(10, 3)[0], knapsack(10, 3, integer=False)[0]
    assert running.solve_mip(mip, never).status == STATUS.kOptimal
    running.run_highs(lp, never)
    monkeypatch.setattr(highspy.Highs, "run", lambda _: highspy.HighsStatus.kError)
    assert running.solve_mip(mip, never) == running.MipResult(STATUS.kSolveError)
    running.run_highs(lp, never)
    assert lp.getModelStatus() == STATUS.kNotset


def test_an_infeasible_model_is_called_so(place):
    highs = knapsack(10, 3)[0]
    highs.addRow(0.2, 0.8, 2, np.arange(2), np.ones(2))
    result = running.solve_mip(highs, never)
    assert (result.status, result.values) == (STATUS.kInfeasible, None)


def test_a_stop_ends_the_child(monkeypatch):
    monkeypatch.setattr(running, "_SMALL_MIP", 0)
    child, calls = Child.take(running.highs_child.__file__), itertools.count()
    child.release()
    running.solve_mip(knapsack(60, 15)[0], stop_when(lambda: next(calls) > 2))
    assert not child.is_usable


def test_a_large_lp_stops_midway_and_can_go_on():
    (highs, *_), calls = knapsack(300, 100, integer=False), itertools.count()
    with pytest.raises(Stop):
        running.run_highs(highs, stop_when(lambda: next(calls) > 1))
    assert highs.getModelStatus() == STATUS.kInterrupt
    running.run_highs(highs, never)
    assert highs.getModelStatus() == STATUS.kOptimal


def test_the_users_own_solves_keep_their_threads():
    for threads in (2, 3):
        theirs, ours = knapsack(5, 2)[0], knapsack(5, 2, integer=False)[0]
        running.run_highs(ours, never)
        theirs.setOptionValue("threads", threads)
        theirs.run()
        assert ours.getModelStatus() == theirs.getModelStatus() == STATUS.kOptimal
