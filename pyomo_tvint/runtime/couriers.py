"""Threads that carry tasks to workers and bring their answers back.

Only they talk to an executor or a child, so the solve never waits on one that has gone away.
"""

import logging
import math
import os
import queue
import tempfile
import threading
import time
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

from . import task_child, tasks
from .child import Child
from .clock import Clock
from .tasks import Task
from .threads import cores

logger = logging.getLogger(__name__)

_POLL_SECONDS = 0.005  # short beside any task that is worth sending
_SECONDS_BETWEEN_COUNTS = 0.5  # each is a call to Dask's scheduler
_SECONDS_BEFORE_A_CHILD = 0.2  # it takes a second to start, which quick work would not repay

_cores: dict[int, threading.Lock] = {}


class Post:
    """What a solve shares with its couriers.

    `done` gets a task's number with its `Answer`, or with an exception. `worker_seen` is when an
    executor last showed a sign of life.
    """

    def __init__(self, payload: bytes, clock: Clock) -> None:
        self.payload, self.token, self._clock = payload, uuid.uuid4().hex, clock
        self.todo: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self.done: queue.SimpleQueue[tuple[int, Any]] = queue.SimpleQueue()
        self.stopping, self.closed = threading.Event(), threading.Event()
        self.worker_seen = time.monotonic()
        self.stop_file = ""
        with suppress(OSError):
            self.stop_file = os.path.join(tempfile.gettempdir(), f"pyomo-tvint-{self.token}.stop")

    def take(self, seconds: float = 0.0) -> Task | None:
        try:
            number, argument = self.todo.get(timeout=seconds)
        except queue.Empty:
            return None
        return Task(self.token, number, argument, self._clock.remaining, self.stop_file)

    def stop(self) -> None:
        """Tell the tasks on this machine to stop."""
        self.stopping.set()
        tasks.stop(self.token)
        with suppress(OSError):
            Path(self.stop_file).touch()

    def remove_stop_file(self) -> None:
        with suppress(OSError):
            os.remove(self.stop_file)


def serve_child(post: Post, core: int, is_asked_for: bool) -> None:
    """Solves take turns at a core, or each would start a child while the last one's still loads."""
    is_due = is_asked_for or Child.is_waiting(task_child.__file__)
    if post.closed.wait(0.0 if is_due else _SECONDS_BEFORE_A_CHILD):
        return
    turn = _cores.setdefault(core, threading.Lock())
    while not turn.acquire(timeout=10 * _POLL_SECONDS):
        if post.closed.is_set():
            return
    try:
        _keep_child_busy(post)
    finally:
        turn.release()


def _keep_child_busy(post: Post) -> None:
    """A child takes tasks only once it has loaded the job, so that none waits for its start."""
    task = None
    try:
        child = Child.take(task_child.__file__)
        child.wait_until_ready()
        child.send((post.token, post.payload))
        is_loaded = child.receive(None) is True
        while is_loaded and not post.closed.is_set():
            if task := post.take(_POLL_SECONDS):
                child.send(task)
                while (answer := child.receive(10 * _POLL_SECONDS)) is None:
                    if post.closed.is_set():
                        return child.end()
                post.done.put((task.number, answer))
        child.release()
    except Exception as error:
        logger.info("A child process takes no more tasks: %r", error)
        if task:
            post.done.put((task.number, error))


def serve_executor(post: Post, executor: Any) -> None:
    """Keep each worker of a ``concurrent.futures`` executor or a Dask client busy with one task."""
    client = getattr(executor, "_client", executor)  # as in ``Client.get_executor()``
    is_dask = hasattr(client, "nthreads")
    workers = getattr(executor, "_max_workers", None) or cores()
    running: list[tuple[Task, Any]] = []
    counted, submitted, has_told = -math.inf, 0, False
    try:
        while True:
            is_closed = post.closed.is_set()
            if post.stopping.is_set() and not has_told:
                has_told = True
                if is_dask:
                    client.run(tasks.stop, post.token, on_error="ignore")
            if is_closed:
                return
            if is_dask and time.monotonic() - counted > _SECONDS_BETWEEN_COUNTS:
                workers, counted = sum(client.nthreads().values()), time.monotonic()
            # One task is sent even to an empty cluster, since an adaptive one grows only then.
            while len(running) < max(1, workers) and (task := post.take()):
                payload, submitted = post.payload if submitted < workers else None, submitted + 1
                running.append((task, executor.submit(tasks.work, task, payload)))
            if workers if is_dask else not running or any(_has_begun(f) for _, f in running):
                post.worker_seen = time.monotonic()
            post.closed.wait(_POLL_SECONDS)
            for task, future in [pair for pair in running if pair[1].done()]:
                running = [pair for pair in running if pair[1] is not future]
                if (answer := _answer(future)) is None:
                    running.append((task, executor.submit(tasks.work, task, post.payload)))
                else:
                    post.done.put((task.number, answer))
    except Exception as error:
        logger.warning("The executor takes no more work (%r). The rest runs here.", error)
    finally:
        for _, future in running:
            with suppress(Exception):
                future.cancel()


def _has_begun(future: Any) -> bool:
    return not hasattr(future, "running") or future.running() or future.done()


def _answer(future: Any) -> Any:
    try:
        return future.result()
    except BaseException as error:  # a worker's KeyboardInterrupt among them
        return error
