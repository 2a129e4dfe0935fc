"""Inside another program: no interpreter to start, no thread to be had, a quota of cores."""

import io
import math
import os
import sys
import threading

import pytest
from support import run_python

from pyomo_tvint.runtime import child, progress, threads
from pyomo_tvint.runtime.child import Child, ChildLostError
from pyomo_tvint.runtime.clock import Clock
from pyomo_tvint.runtime.status import Stop
from pyomo_tvint.runtime.workers import Workers

with_a_shell = pytest.mark.skipif(os.name != "posix", reason="the stand-in is a shell script")


@pytest.fixture
def host(tmp_path, monkeypatch):
    """Makes a script of our own the executable. It notes each start in the file returned."""
    monkeypatch.setattr(child, "_idle", {})

    def embed(name, command):
        program, starts = tmp_path / name, tmp_path / "starts"
        program.write_text(f"#!/bin/sh\necho >> '{starts}'\n{command}\n")
        program.chmod(0o755)
        monkeypatch.setattr(sys, "executable", str(program))
        return starts

    return embed


@with_a_shell
def test_a_host_program_is_not_started_again(host):
    starts = host("server", "exec sleep 100")
    with pytest.raises(ChildLostError):
        Child.take("unused.py")
    assert not starts.exists()


@with_a_shell
@pytest.mark.parametrize("command", ["exec sleep 100", "echo usage; exec sleep 100", "exit 1"])
def test_a_program_that_does_not_greet_is_tried_once(command, host, monkeypatch):
    starts = host("python-service", command)
    monkeypatch.setattr(child, "_GREETING_SECONDS", 0.0)
    first = Child.take("unused.py")
    while not starts.exists() or not starts.read_text():
        threading.Event().wait(0.01)
    with pytest.raises(ChildLostError, match="does not answer"):
        first.wait_until_ready()
    with pytest.raises(ChildLostError):
        Child.take("unused.py")
    assert starts.read_text() == "\n" and not first.is_usable


@with_a_shell
def test_the_clock_ends_the_wait_for_a_greeting(host):
    host("python-service", "exec sleep 100")
    silent = Child.take("unused.py")
    with pytest.raises(Stop):
        silent.wait_until_ready(Clock(0).check)
    silent.end()


def test_no_thread_of_a_child_reads_its_standard_input(tmp_path):
    """On Windows that would block the import of NumPy."""
    script = tmp_path / "script.py"
    script.write_text(
        "import os, stat\n"
        "def serve(receive, send):\n"
        "    send((stat.S_ISFIFO(os.fstat(0).st_mode), receive()))\n"
        "    receive()\n"
    )
    served = Child.take(str(script))
    served.wait_until_ready()
    served.send("message")
    assert served.receive(60) == (False, "message")
    served.end()


def test_without_threads_the_work_is_done_here(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    monkeypatch.setattr(child, "_idle", {})
    monkeypatch.setattr(progress, "_is_watched", lambda: True)
    with progress.status_line(), threads.mapping_on(2) as map_:
        assert list(map_(abs, [-1, -2])) == [1, 2]
    with Workers(lambda number, _: -number, Clock(), threads=2) as workers:
        assert workers.map([1, 2, 3]) == [-1, -2, -3]
    with pytest.raises(ChildLostError):
        Child.take("unused.py")


def test_threads_keep_the_order_and_pass_on_errors(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 2)
    both = threading.Barrier(2, timeout=60)
    with threads.mapping_on(2) as map_:
        assert list(map_(lambda a, b: (both.wait(), a + b)[1], "ab", "cd")) == ["ac", "bd"]
        with pytest.raises(ZeroDivisionError):
            list(map_(lambda number: 1 / number, [1, 0]))


def test_threads_after_the_main_thread_has_returned():
    program = """
import threading
from pyomo_tvint.runtime import threads
threads.cores = lambda: 2
def serve():
    threading.main_thread().join()
    with threads.mapping_on(2) as map_:
        print(*map_(abs, [-1, -2]))
threading.Thread(target=serve).start()
"""
    assert run_python("-c", program).split() == ["1", "2"]


def test_any_stream_will_do_for_errors(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in None, object(), closed:
        monkeypatch.setattr(sys, "stderr", stream)
        assert not progress._is_watched()


V1 = "cpu/{}cpu.cfs_quota_us", "cpu/{}cpu.cfs_period_us"


@pytest.mark.parametrize(
    ("groups", "files", "quota"),
    [
        ("0::/", {"cpu.max": "150000 100000"}, 1.5),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("0::/pod/job", {"pod/cpu.max": "50000 100000", "pod/job/cpu.max": "max 100000"}, 0.5),
        ("4:cpu,cpuacct:/docker/unseen", {V1[0].format(""): "300", V1[1].format(""): "100"}, 3),
        ("5:cpuset:/\n4:cpu:/job", {V1[0].format("job/"): "2", V1[1].format("job/"): "1"}, 2),
        ("4:cpu:/", {V1[0].format(""): "-1", V1[1].format(""): "100000"}, math.inf),
        ("unknown", {}, math.inf),
    ],
)
def test_the_quota_of_a_container(groups, files, quota, tmp_path, monkeypatch):
    texts = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (texts | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    found = threads._cpu_quota(tmp_path)
    monkeypatch.setattr(threads, "_cpu_quota", lambda _: found)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (found, threads.cores()) == (quota, math.ceil(min(quota, 64)))
