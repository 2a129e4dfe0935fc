"""Kernels that are quick to compile, because they allocate nothing.

Most of the code that Numba generates counts references to arrays, unpacks Python objects, or is a
second copy for a constant argument. These kernels do without; `np.empty` is an error in them.
"""

from typing import Any, cast

import numba
from numba.core.registry import CPUDispatcher

from .compiled import Function, kernel
from .interpreting import is_interpreting

_LEAN = {"_nrt": False, "no_cfunc_wrapper": True}


def in_place(function: Function) -> Function:
    """A `kernel` that works in the arrays that it is given."""
    compiled = kernel(function)
    if isinstance(compiled, CPUDispatcher):  # it is not under NUMBA_DISABLE_JIT
        compiled.targetoptions.update(_LEAN)
        _ignore_literals(compiled)
    return compiled


def inner(function: Function) -> Function:
    """Like `in_place`, but compiled only as a part of other kernels; Python runs its source."""
    return cast(Function, _Inner(function))


def inlined(function: Function) -> Function:
    """An `inner` kernel so short that a call, which copies each array's header, would show."""
    return cast(Function, _Inner(function, forceinline=True))


def allocating(function: Function) -> Function:
    """An `inner` kernel that does need the reference counts: for new arrays, or `numba.objmode`."""
    return cast(Function, _Inner(function, _nrt=True))


class _Inner(CPUDispatcher):
    def __init__(self, function: Any, **options: Any) -> None:
        usual = {"nopython": True, "error_model": "numpy", "no_cpython_wrapper": True}
        super().__init__(function, targetoptions=usual | _LEAN | options)
        _ignore_literals(self)

    def __call__(self, *arguments: Any) -> Any:
        is_interpreting()  # it ends a call that is too slow in Python
        return self.py_func(*arguments)


def _ignore_literals(compiled: Any) -> None:
    resolve = compiled.get_call_template
    compiled.get_call_template = lambda kinds, named: resolve(
        tuple(map(numba.types.unliteral, kinds)), named
    )
