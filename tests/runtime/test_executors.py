"""Many starts: here, on a pool, and on a Dask cluster."""

import io
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pyomo.environ as pyo
import pytest
from distributed import Client, LocalCluster
from support import PLAIN, solve, solved, termination, tracking

from examples import lotka_volterra
from pyomo_tvint import compare

OPTIONS = {"starts": 8, "seed": 3, **PLAIN}


def answer(model, **options):
    info = solve(model, **OPTIONS | options).extra_info
    return info.J, info.subproblems, model.fishing.trajectory().tolist()


@pytest.fixture(scope="module")
def serial():
    return answer(lotka_volterra.build(256))


def test_the_seed_fixes_the_answer(serial):
    assert answer(lotka_volterra.build(256)) == serial
    assert answer(lotka_volterra.build(256), seed=4) != serial


def test_the_users_start_is_among_the_starts():
    m = lotka_volterra.build(256)
    good = solved(m)
    assert solved(m, **OPTIONS) <= good


def test_process_pool(serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert answer(lotka_volterra.build(256), executor=pool) == serial


def test_the_problem_is_sent_once_per_worker_and_without_pyomo(serial):
    payloads = []

    class Watching(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            payloads.extend(argument for argument in arguments if isinstance(argument, bytes))
            return super().submit(function, *arguments)

    with Watching(2) as pool:
        assert answer(lotka_volterra.build(256), executor=pool) == serial
    assert len(payloads) == 2
    assert b"pyomo.core" not in payloads[0]


def deadly(marker):
    """A term of zero that ends the first worker process to evaluate it."""
    parent = os.getpid()

    def fun(u):
        if os.getpid() != parent:
            try:
                marker.touch(exist_ok=False)
            except FileExistsError:
                return 0.0, 0 * u
            os._exit(1)
        return 0.0, 0 * u

    m = lotka_volterra.build(256)
    m.cost.expr += m.fishing.functional(fun)
    return m


@pytest.mark.slow
def test_dask_cluster_that_loses_a_worker(serial, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        assert answer(deadly(tmp_path / "died"), executor=client) == serial
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_process_pool_that_breaks(serial, tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert answer(deadly(tmp_path / "died"), executor=pool) == serial
    assert (tmp_path / "died").exists()


def test_a_start_that_fails_does_not_lose_the_others(caplog):
    def fragile(u):
        if abs(u[1:] - u[:-1]).sum() > 30:
            raise RuntimeError("too rough")
        return 0.0, 0 * u

    m = tracking(cells=40)
    m.cost.expr += m.c.functional(fragile)
    assert termination(solve(m, **OPTIONS)) == "locallyOptimal"
    assert "too rough" in caplog.text


@pytest.mark.parametrize("terminal", [True, False])
@pytest.mark.parametrize("work", [lambda m: solve(m, **OPTIONS), compare])
def test_progress_is_shown_on_a_terminal_only(monkeypatch, terminal, work):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr(sys, "stderr", Stream())
    work(tracking())
    assert bool(sys.stderr.getvalue()) == terminal


@pytest.mark.parametrize("options", [{}, OPTIONS], ids=["one start", "several"])
def test_a_start_that_diverges_is_left_behind(options):
    m = tracking()
    m.cost.expr -= pyo.log(sum(m.c.u[:]) ** 2)
    results = solve(m, **options)
    assert termination(results) == "locallyOptimal"
    assert pyo.value(m.cost) == pytest.approx(results.extra_info.J)
