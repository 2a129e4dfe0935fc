"""Tasks give the same results wherever they run, and no solve waits for workers that are gone."""

import multiprocessing
import os
import signal
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

from pyomo_tvint import minimize
from pyomo_tvint.runtime import child
from pyomo_tvint.runtime import workers as working
from pyomo_tvint.runtime.clock import Clock
from pyomo_tvint.runtime.status import Status, Stop
from pyomo_tvint.runtime.workers import Workers

TARGET = np.sin(np.arange(30) / 3) ** 2


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def meeting(folder, count):
    """A job that ends once `count` tasks have begun, and says in which process it ran."""

    def job(name, clock):
        (folder / str(name)).touch()
        wait_until(lambda: len(list(folder.iterdir())) >= count)
        return os.getpid()

    return job


def endless(folder):
    def job(name, clock):
        (folder / str(name)).touch()
        try:
            wait_until(clock.check)
        except Stop:
            return "best so far"

    return job


def square(number, clock):
    return number**2


@pytest.fixture
def cluster():
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster) as client,
    ):
        yield cluster, client


@pytest.fixture(params=["threads", "processes", "children"])
def executor(request):
    if request.param == "children":
        yield None
    else:
        spawning = ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))
        with ThreadPoolExecutor(2) if request.param == "threads" else spawning as pool:
            yield pool


def test_rounds_then_ctrl_c(executor, tmp_path):
    clock, found = Clock(), []
    with Workers(lambda x, _: 6 // x, clock, executor, threads=2) as workers:
        assert [workers.map(range(1, n)) for n in (4, 1, 3)] == [[6, 3, 2], [], [6, 3]]
        with pytest.raises(ZeroDivisionError):
            workers.map([1, 0])

    def press():
        wait_until(lambda: len(list(tmp_path.iterdir())) == 2)
        clock.interrupted = True

    threading.Thread(target=press).start()
    with Workers(endless(tmp_path), clock, executor, 2) as workers, pytest.raises(Stop) as stop:
        for _, result in workers.as_completed(range(5)):
            found.append(result)
    assert (found, stop.value.status) == (["best so far"] * 2, Status.INTERRUPTED)


def test_a_time_limit_keeps_what_the_workers_have(tmp_path):
    with ThreadPoolExecutor(2) as pool, Workers(endless(tmp_path), Clock(1), pool) as workers:
        assert workers.map("ab") == ["best so far"] * 2


def test_starts_give_one_answer_on_any_number_of_cores(tmp_path):
    home = os.getpid()

    def answer(threads):
        calls = []

        def misfit(u):
            calls.append(None)
            if os.getpid() != home:
                (tmp_path / "helped").touch()
            elif threads == 2 and len(calls) == 5:
                wait_until((tmp_path / "helped").exists)
            return ((u - TARGET) ** 2).sum(), 2 * (u - TARGET)

        options = {"starts": 4, "threads": threads, "polish": False}
        found = minimize(misfit, [0] * 30, [0, 1], 0.2, **options)
        return found.fun, found.x.tolist(), found.nfev

    assert answer(1) == answer(2)
    assert (tmp_path / "helped").exists()


def test_the_users_code_stays_in_this_process_unless_threads_is_set():
    with Workers(square, Clock()) as workers:
        assert workers.map([1, 2]) == [1, 4]
        assert not workers._couriers
    with Workers(np.add, Clock()) as workers:
        workers._hire(2)
        assert len(workers._couriers) == min(2, working.cores()) - 1


def test_quick_solves_in_a_row_share_one_child(monkeypatch):
    monkeypatch.setattr(child, "_idle", {})
    started, start = [], child.Child.__init__
    monkeypatch.setattr(child.Child, "__init__", lambda *a: started.append(start(*a)))
    for _ in range(10):
        with Workers(lambda *_: time.sleep(0.01), Clock(), threads=2) as workers:
            workers.map("ab")
    assert len(started) <= 1


def test_a_child_that_dies(tmp_path):
    home, meet = os.getpid(), meeting(tmp_path, 2)
    with Workers(lambda n, c: meet(n, c) == home or os._exit(1), Clock(), threads=2) as workers:
        assert workers.map("ab") == [True, True]


def test_a_pool_that_is_shut_down_or_busy(monkeypatch, caplog):
    monkeypatch.setattr(working, "_DESERTED_SECONDS", 0.1)
    with ThreadPoolExecutor(1) as pool:
        pool.submit((free := threading.Event()).wait)
        with Workers(square, Clock(), pool) as workers:
            assert workers.map(range(4)) == [0, 1, 4, 9]
        free.set()
    with Workers(square, Clock(), pool) as workers:
        assert workers.map(range(4)) == [0, 1, 4, 9]
    assert "no worker" in caplog.text and "takes no more work" in caplog.text


def test_dask_workers_that_come_late_and_go(cluster, tmp_path, monkeypatch, caplog):
    cluster, client = cluster
    monkeypatch.setattr(working, "_DESERTED_SECONDS", 60)
    threading.Timer(0.1, cluster.scale, [2]).start()
    with Workers(meeting(tmp_path, 2), Clock(), client) as workers:
        assert len(workers.map("ab")) == 2  # so both ran at once
        assert "no worker" not in caplog.text
        cluster.scale(0)
        wait_until(lambda: not client.nthreads())
        monkeypatch.setattr(working, "_DESERTED_SECONDS", 0.1)
        assert len(workers.map("cde")) == 3
        assert "no worker" in caplog.text
        client.close()
        assert len(workers.map("fg")) == 2


def test_ctrl_c_reaches_dask_workers_without_a_shared_disk(cluster, tmp_path, monkeypatch):
    (cluster, client), clock = cluster, Clock()
    monkeypatch.setattr("pyomo_tvint.runtime.couriers.Post.stop", lambda post: post.stopping.set())
    cluster.scale(2)

    def press():
        wait_until(lambda: len(list(tmp_path.iterdir())) == 2)
        clock.interrupted = True

    threading.Thread(target=press).start()
    with Workers(endless(tmp_path), clock, client) as workers:
        assert workers.map("ab") == ["best so far"] * 2


def test_a_worker_with_old_data_in_a_cell_that_it_leaves_off(caplog):
    def cost(u):
        is_home = threading.current_thread().name == "MainThread"
        price = np.array([-1.0, 1, 1, -2 if is_home else 1])
        return price @ u, price

    with ThreadPoolExecutor(1) as pool:
        found = minimize(cost, [0] * 4, [0, 1], 0.1, starts=2, executor=pool, polish=False)
    assert (found.x.tolist(), found.fun) == ([1, 0, 0, 1], pytest.approx(-2.8))
    assert "differently" in caplog.text


@pytest.mark.parametrize("starts", [1, 3])
def test_a_second_ctrl_c_raises(starts):
    def solve(presses):
        calls = []

        def misfit(u):
            calls.append(None)
            for _ in range(presses * (len(calls) == 3)):
                signal.raise_signal(signal.SIGINT)
            return ((u - TARGET) ** 2).sum(), 2 * (u - TARGET)

        return minimize(misfit, [0] * 30, [0, 1], 0.2, starts=starts)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert "interrupted" in solve(presses=1).message
        with pytest.raises(KeyboardInterrupt):
            solve(presses=2)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
