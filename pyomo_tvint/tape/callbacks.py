"""What compiled code asks Python to do: the user's callbacks, SuperLU, and asking the clock.

Compiled code cannot hold Python objects, so it carries a number that names its `Callbacks`.
"""

import threading
from collections.abc import Sequence
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..runtime.clock import spend
from ..runtime.compiled import Floats, Ints
from ..runtime.lean import allocating

_FACTOR_WORK = 150  # measured nanoseconds for each entry of sparse factors


class Callback(Protocol):
    name: str

    def value(self, arguments: Floats, /) -> float: ...

    def gradient(self, arguments: Floats, /) -> Floats: ...


class Callbacks:
    def __init__(self, callbacks: Sequence[Callback]) -> None:
        self.callbacks = callbacks
        self.handle = id(self)
        self._factors: dict[int, Any] = {}
        self._constant_factors: dict[bytes, Any] = {}
        _registry[self.handle] = self

    def factor(self, key: int, entries: Floats, columns: Ints, starts: Ints) -> bool:
        """Factor a CSR matrix. Constant ones (`key` >= 0) that are equal share their factors."""
        identity = entries.tobytes() + columns.tobytes() if key >= 0 else b""
        factors = self._constant_factors.get(identity)
        if factors is None:
            size = len(starts) - 1
            matrix = sparse.csr_matrix((entries, columns, starts - starts[0]), (size, size))
            try:
                factors = splu(matrix.tocsc())
            except RuntimeError:  # singular
                return False
            spend(_FACTOR_WORK * factors.nnz)
        if key >= 0:
            self._constant_factors[identity] = factors
        self._factors[_own(key)] = factors
        return True

    def solve(self, key: int, vector: Floats, transposed: bool) -> None:
        vector[:] = self._factors[_own(key)].solve(vector, "T" if transposed else "N")


def _own(key: int) -> int:
    """Beams on several threads each have a changing matrix of their own."""
    return key if key >= 0 else -threading.get_ident()


_registry: WeakValueDictionary[int, Callbacks] = WeakValueDictionary()


def _registered(handle: int) -> Callbacks:
    return _registry[handle]


def _add_gradient(handle: int, index: int, arguments: Floats, weight: float, sink: Floats) -> None:
    sink += weight * _registry[handle].callbacks[index].gradient(arguments)


@allocating
def ask_clock(work: float) -> None:
    with numba.objmode():
        spend(work)


@allocating
def call(handle: int, index: int, values: Floats, first: int, stop: int) -> float:
    with numba.objmode(result="float64"):
        result = float(_registered(handle).callbacks[index].value(values[first:stop]))
    return result


@allocating
def add_gradient(
    handle: int, index: int, values: Floats, first: int, stop: int, weight: float, sink: Floats
) -> None:
    with numba.objmode():
        _add_gradient(handle, index, values[first:stop], weight, sink[first:stop])


@allocating
def factor_sparse(handle: int, key: int, entries: Floats, columns: Ints, starts: Ints) -> bool:
    with numba.objmode(regular="boolean"):
        regular = bool(np.isfinite(entries).all()) and _registered(handle).factor(
            key, entries, columns, starts
        )
    return regular


@allocating
def solve_sparse(handle: int, key: int, vector: Floats, transposed: bool) -> None:
    with numba.objmode():
        _registered(handle).solve(key, vector, transposed)
