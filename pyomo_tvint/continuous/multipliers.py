"""The LP of a linear model whose integers are known: its optimum, and its multipliers on demand."""

from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.clock import Clock
from ..runtime.compiled import Floats
from .highs import Highs
from .linear_program import LinearProgram
from .transcription import Optimum


def with_integers_of(program: LinearProgram, primal: Floats, clock: Clock) -> Optimum:
    """Solve the LP in which the integer columns are fixed at `primal`."""
    lower, upper = np.where(program.is_integer, primal, (program.lower, program.upper))
    return Highs(program._replace(lower=lower, upper=upper).relaxed(), clock).solve()


class Multipliers:
    """The duals of the LP with the integers of `primal`, computed when they are first read.

    That LP takes longer than the recursion. The object is pickled as a plain array.
    """

    def __init__(self, program: LinearProgram, primal: Floats) -> None:
        self._program, self._primal = program, primal

    @cached_property
    def _values(self) -> Floats:
        dual = with_integers_of(self._program, self._primal, Clock()).dual
        return np.full(sum(self._program.matrix.shape), np.nan) if dual is None else dual

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        return self._values

    def __reduce__(self) -> Any:
        return self._values.__reduce__()
