"""Array types, and the one way in which this package compiles a function."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from .cache import cache_for, can_keep, is_kept
from .compiling_ahead import share_the_work
from .interpreting import interpret, is_interpreting, may_interpret

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

Function = TypeVar("Function", bound=Callable[..., Any])

# Each function and signature that Python has called. The tests compare it with ``signatures.txt``.
called: set[tuple[Any, tuple[Any, ...]]] = set()


def kernel(function: Function) -> Function:
    """Compile `function` on first use and keep the machine code on disk.

    Division follows IEEE rules, so a diverging simulation gives inf or NaN, not an exception.
    Other threads run meanwhile.
    """
    compiled: Any = numba.njit(nogil=True, error_model="numpy")(function)
    if compiled is not function:  # as it is under NUMBA_DISABLE_JIT
        compiled._cache = cache_for(function)  # what ``cache=True`` sets
        compiled._compile_for_args = partial(_code_for, compiled, compiled._compile_for_args)
    return cast(Function, compiled)


def _code_for(compiled: Any, load_or_compile: Callable[..., Any], *arguments: Any) -> Any:
    """Numba asks this what to call, when it has no machine code for `arguments` in memory."""
    if is_interpreting():
        return compiled.py_func
    signature = tuple(map(compiled.typeof_pyval, arguments))
    called.add((compiled.py_func, signature))
    if not is_kept(compiled, signature):
        if may_interpret():
            return partial(interpret, compiled, signature)
        if can_keep(compiled):
            share_the_work(compiled.py_func.__module__)
    return load_or_compile(*arguments)


@kernel
def lesser(a: float, b: float) -> float:
    """``min`` without its care for NaN: one machine instruction, and it vectorizes."""
    return a if a < b else b
