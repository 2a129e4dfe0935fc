"""Kernels as plain Python, for a small model that meets an empty cache.

Compiling the recursion takes half a minute, and a small plant needs less than a second without
machine code. A call that runs out of time, or that Python cannot carry out, is undone and compiled.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any

import numpy as np

_SECONDS = 2.0  # for a whole process, so that one that solves many small models gets machine code

_is_small: ContextVar[Callable[[], bool]] = ContextVar("is_small", default=lambda: False)
_deadline: ContextVar[float | None] = ContextVar("deadline", default=None)
_seconds_left = _SECONDS
_postponed: set[tuple[Any, tuple[Any, ...]]] = set()


@contextmanager
def interpreting(is_small: Callable[[], bool]) -> Iterator[None]:
    """Within the block, a kernel that lacks machine code runs as Python if the model `is_small`."""
    token = _is_small.set(cache(is_small))
    try:
        yield
    finally:
        _is_small.reset(token)


def stop_interpreting() -> None:
    """Compile what has been interpreted, so that the next solve does not have to."""
    global _seconds_left
    _seconds_left = 0.0
    while _postponed:
        compiled, signature = _postponed.pop()
        compiled.compile(signature)


def may_interpret() -> bool:
    return _seconds_left > 0 and _is_small.get()()


def is_interpreting() -> bool:
    """Whether the caller is an interpreted kernel. Raises TimeoutError once its time is over."""
    if (deadline := _deadline.get()) is not None and time.perf_counter() > deadline:
        raise TimeoutError
    return deadline is not None


def interpret(compiled: Any, signature: tuple[Any, ...], *arguments: Any) -> Any:
    global _seconds_left
    saved = [(array, array.copy()) for array in _writable_arrays(arguments)]
    deadline = time.perf_counter() + _seconds_left
    token = _deadline.set(deadline)
    _postponed.add((compiled, signature))
    try:
        with np.errstate(all="ignore"):
            return _with_plain_numbers(compiled.py_func(*arguments))
    except (TimeoutError, ArithmeticError, LookupError, TypeError, ValueError):
        for array, before in saved:
            array[...] = before
    finally:
        _deadline.reset(token)
        _seconds_left = deadline - time.perf_counter()
    stop_interpreting()
    return compiled(*arguments)


def _writable_arrays(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for member in value:
            yield from _writable_arrays(member)
    elif isinstance(value, np.ndarray) and value.flags.writeable:
        yield value


def _with_plain_numbers(result: Any) -> Any:
    """As machine code returns them."""
    if type(result) is tuple:
        return tuple(map(_with_plain_numbers, result))
    return result.item() if isinstance(result, np.generic) else result
