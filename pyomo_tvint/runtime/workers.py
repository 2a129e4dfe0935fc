"""The tasks of one job, in parallel, with the same results wherever they run.

They run on the user's executor if there is one. Otherwise the calling thread works through them,
and child processes help. Threads would not: half of a start is Python, which holds the GIL.
Whatever a worker fails to deliver is done in the calling thread.
"""

import atexit
import io
import logging
import pickle
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Generic, TypeVar

import numpy as np

from .clock import Clock
from .compiled import Floats
from .couriers import Post, serve_child, serve_executor
from .status import Stop
from .tasks import Answer, this_thread
from .threads import cores, start_thread

logger = logging.getLogger(__name__)

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_WAIT_SECONDS = 0.05  # too short for a person to notice
_GRACE_SECONDS = 3.0  # for the answers of stopped tasks: a slow evaluation, and the way back
_DESERTED_SECONDS = 5.0  # for an executor without workers: Dask restarts a lost one sooner
_AGREEMENT = 1e-7  # above rounding on another processor, and the tolerance of Newton's method
_LIBRARIES = {"pyomo_tvint", "numpy", "scipy", "numba", "casadi", *sys.stdlib_module_names}


class Workers(Generic[Argument, Result]):
    """Runs ``job(argument, clock)``, for as many rounds of arguments as the block needs.

    Parameters
    ----------
    job
        It is pickled once and sent once to each worker. Its result must depend on the argument
        alone, and not on the tasks that it has run before.
    executor
        A ``concurrent.futures`` executor or a Dask client.
    threads
        The most cores to use without one. None stands for all, but keeps a job that calls the
        user's code in this process, since that code may have state.
    witness
        Numbers that a result must give here as on its worker, or that worker has other data.
    """

    def __init__(
        self,
        job: Callable[[Argument, Clock], Result],
        clock: Clock,
        executor: Any = None,
        threads: int | None = None,
        witness: Callable[[Result], Floats] | None = None,
    ) -> None:
        self._job, self._clock, self._witness = job, clock, witness
        self._executor, self._threads = executor, threads
        self._post = Post(b"", clock)
        self._couriers: list[threading.Thread] = []
        self._open: dict[int, Argument] = {}
        self._issued, self._has_warned = 0, False

    def __enter__(self) -> "Workers[Argument, Result]":
        self._was_sharing = getattr(this_thread, "is_sharing", False)
        return self

    def __exit__(self, *_: object) -> None:
        this_thread.is_sharing = self._was_sharing
        self._dismiss()

    def map(self, arguments: Iterable[Argument]) -> list[Result]:
        """The results in order. Raises what a task raises, and `Stop` if the run must end."""
        found = {}
        for index, result in self.as_completed(arguments):
            if isinstance(result, Exception):
                raise result
            found[index] = result
        return [found[index] for index in range(len(found))]

    def as_completed(
        self, arguments: Iterable[Argument]
    ) -> Iterator[tuple[int, Result | Exception]]:
        """Each argument's index with its result, or with what it raised.

        If the run must end, the tasks under way are stopped and what they return is yielded too.
        Then `Stop` is raised, unless no result is missing.
        """
        post, first = self._post, self._issued
        self._open = dict(enumerate(arguments, first))
        self._issued += len(self._open)
        for entry in self._open.items():
            post.todo.put(entry)
        if first == 0:
            self._hire(len(self._open))
        missing = len(self._open)
        for number, result in self._results():
            missing -= 1
            yield number - first, result
        if missing:
            self._clock.check()

    def _results(self) -> Iterator[tuple[int, Result | Exception]]:
        post, returned = self._post, list[int]()
        while self._open and not self._clock.is_over:
            yield from self._arrivals(returned, 0.0)
            number = returned.pop() if returned else self._next_here()
            if number is None:
                yield from self._arrivals(returned, _WAIT_SECONDS if self._open else 0.0)
            elif number in self._open:
                yield number, self._run_here(self._open.pop(number))
        if self._open and self._has_help():
            while task := post.take():
                returned.append(task.number)
            post.stop()
            deadline = time.monotonic() + _GRACE_SECONDS
            while self._open.keys() - returned and time.monotonic() < deadline:
                yield from self._arrivals(returned, _WAIT_SECONDS)
        yield from self._arrivals(returned, 0.0)
        for number in returned:
            self._open.pop(number, None)

    def _run_here(self, argument: Argument) -> Result | Exception:
        try:
            return self._job(argument, self._clock)
        except Stop:
            raise
        except Exception as error:
            return error

    def _next_here(self) -> int | None:
        has_help = self._has_help()
        if has_help and self._executor is not None:
            return None
        if task := self._post.take():
            return task.number
        return None if has_help else min(self._open, default=None)

    def _has_help(self) -> bool:
        if self._post.closed.is_set() or not any(c.is_alive() for c in self._couriers):
            return False
        if self._executor is None or time.monotonic() - self._post.worker_seen < _DESERTED_SECONDS:
            return True
        if not self._has_warned:
            self._has_warned = True
            logger.warning("The executor has no worker to offer. Work goes on here until it has.")
        return False

    def _arrivals(self, returned: list[int], seconds: float) -> Iterator[tuple[int, Result]]:
        """The answers that have come. The tasks that failed on a worker go into `returned`."""
        while True:
            try:
                number, answer = self._post.done.get(timeout=seconds)
            except queue.Empty:
                return
            seconds = 0.0
            if number not in self._open or self._post.closed.is_set():
                continue
            if not isinstance(answer, Answer):
                logger.info("Task %d failed on its worker (%r); it runs here.", number, answer)
                returned.append(number)
            elif self._is_confirmed(answer):
                del self._open[number]
                yield number, answer.result
            else:
                returned.append(number)

    def _is_confirmed(self, answer: Answer) -> bool:
        if self._witness is None:
            return True
        here = self._witness(answer.result)
        noise = _AGREEMENT**2 * np.abs(here[np.isfinite(here)]).max(initial=0.0)
        if np.allclose(answer.evidence, here, _AGREEMENT, noise, equal_nan=True):
            return True
        logger.warning(
            "A worker evaluates the model differently, so the work is done here instead. A "
            "function may read data that has changed since the worker imported its module."
        )
        self._dismiss()
        return False

    def _hire(self, tasks: int) -> None:
        post, shipped = self._post, (self._job, self._witness)
        if self._was_sharing or tasks < 2:  # a task of other workers has no cores to spare
            return
        if self._executor is not None:
            post.payload = _pickled_with_functions(shipped)
            routes = [partial(serve_executor, post, self._executor)]
        else:
            others = range(1, min(self._threads or cores(), tasks))
            routes = [partial(serve_child, post, core, bool(self._threads)) for core in others]
            dump = _pickled_with_functions if self._threads else _pickled_without_users_code
            try:
                post.payload = dump(shipped) if routes else b""
            except Exception as error:
                logger.info("The work stays on one core: %s", error)
                return
        post.worker_seen = time.monotonic()
        self._couriers = [courier for courier in map(start_thread, routes) if courier]
        this_thread.is_sharing = bool(self._couriers)

    def _dismiss(self) -> None:
        post = self._post
        while post.take():
            pass
        if self._couriers and (self._open or self._has_warned):  # a task may still be under way
            post.stop()
            atexit.register(post.remove_stop_file)
        elif not post.closed.is_set():
            post.remove_stop_file()
        post.closed.set()


def _pickled_with_functions(job: object) -> bytes:
    import cloudpickle  # unlike pickle, it can send a user's lambda or closure

    try:
        return cloudpickle.dumps(job)
    except Exception as error:
        raise ValueError(
            f"The option executor needs a problem that can be pickled, but: {error}. Let the "
            "functions given to functional() or ExternalFunction refer to plain data only."
        ) from error


def _pickled_without_users_code(job: object) -> bytes:
    class Pickler(pickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            module = getattr(part, "__module__", None) if callable(part) else None
            if module and module.partition(".")[0] not in _LIBRARIES:
                raise pickle.PicklingError(f"it calls code in {module}, and threads is not set.")
            return NotImplemented

    Pickler(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(job)
    return buffer.getvalue()
