"""The whole model with every variable as an unknown: the full-space form, which cannot diverge.

Column j is slot j + 1 of the tape: first the controls, then the other variables. Multipliers have
the sign of the Lagrangian ``objective + dual @ (rows, columns)``.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from ..errors import ModelError
from ..runtime.compiled import Bools, Floats, Ints, kernel
from ..runtime.tolerances import ROUNDING
from ..tape import opcodes as op
from ..tape.callbacks import Callback, Callbacks
from ..tape.interpreter import forward, reverse
from ..tape.tables import LinearTable
from ..tape.tape import Tape

Built = TypeVar("Built")

EXACT = 1e-15  # the relative error of a term whose factors are exact
# A multiplier can gather the slopes of all later cells. `ValueFunction` notices if this is too low.
_PRICE = 1e4
_BIG_M = 100.0  # times the other entries of its row; the price is then still 100 slopes
_PROHIBITIVE = 1e4  # times the usual cost; such a price is there to keep a slack at zero
_SANE = 1e9  # a value this many times its guess is running away


class TerminationStatus(enum.Enum):
    OPTIMAL, INFEASIBLE, UNBOUNDED, UNFINISHED = range(4)


class Optimum(NamedTuple):
    """What an LP, a MILP or an NLP gave. `work` is in the units of `Model.work`.

    If it is unbounded, `primal` is a direction in which it is.
    """

    termination: TerminationStatus
    primal: Floats | None
    dual: Floats | None
    objective: float
    work: float
    bound: float = -np.inf


class OrderedSet(NamedTuple):
    """A special ordered set: at most `kind` of the `slots` are not zero, and those are adjacent."""

    name: str
    kind: int
    slots: Ints


class Names(NamedTuple):
    """The user's names, for messages."""

    row: Callable[[int], str]
    column: Callable[[int], str]


class Kept(dict[Any, Any]):
    """A cache of what is costly to build and depends only on the structure. Copies are empty."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Kept, ()

    def get_or_build(self, key: Any, build: Callable[[], Built]) -> Built:
        if key not in self:
            self[key] = build()
        return self[key]


@dataclass
class Transcription:
    """Minimize the tape's last row, with the other rows and the columns within their bounds.

    Attributes
    ----------
    slots
        Today's data, with the model's present values as a guess.
    parameters, leaves
        The slots whose values may change between solves, and how many slots are no results.
    controls
        How many of the columns are controls.
    tolerance
        By how much each row may be off, the rounding error of its terms included.
    families, sizes
        For each column, the number of its component, and a power of two near its usual values.
    row_sizes
        Of a linear model: a power of two near the usual terms of each row.
    linear_tables
        As `table_uses` takes them.
    """

    tape: Tape
    callbacks: list[Callback]
    slots: Floats
    parameters: slice
    leaves: int
    controls: int
    lower: Floats
    upper: Floats
    row_lower: Floats
    row_upper: Floats
    tolerance: Floats
    is_integer: Bools
    ordered_sets: list[OrderedSet]
    is_linear: bool
    families: Ints
    sizes: Floats
    names: Names
    kept: Kept
    row_sizes: Floats | None = None
    linear_tables: dict[int, LinearTable] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_callbacks"}
        return state | {"names": Names("row {}".format, "variable {}".format)}

    @cached_property
    def _callbacks(self) -> Callbacks:
        return Callbacks(self.callbacks)

    @cached_property
    def _results(self) -> Ints:
        return self.tape.results(np.arange(len(self.row_lower) + 1))

    @property
    def handle(self) -> int:
        return self._callbacks.handle

    @property
    def guess(self) -> Floats:
        return self.slots[1 : len(self.lower) + 1].clip(self.lower, self.upper)

    @property
    def has_discrete_decisions(self) -> bool:
        return bool(self.is_integer.any() or self.ordered_sets)

    @cached_property
    def _slopes(self) -> Floats:
        """The largest entry in each row of the scaled Jacobian, the objective's last.

        A big M does not count in full, or violating its row would cost next to nothing.
        """
        if self.row_sizes is not None:
            return np.append(self.row_sizes, self._costs.max())
        jacobian = abs(self.jacobian(self.guess) @ sparse.diags(self.sizes))
        jacobian.data[~np.isfinite(jacobian.data)] = 0.0
        largest = jacobian.max(axis=1).toarray().ravel()
        is_real = ~self.is_integer & (np.arange(len(self.lower)) >= self.controls)
        real = (jacobian @ sparse.diags(is_real * 1.0)).max(axis=1).toarray().ravel()
        largest[:-1] = np.minimum(largest, np.where(real > 0, _BIG_M * real, np.inf))[:-1]
        return np.where(largest > 1e-12, largest, 1.0)

    @cached_property
    def _costs(self) -> Floats:
        """For a linear model: the nonzero costs times their columns' sizes, sorted."""
        slopes = self.adjoint(self.slots_at(self.guess), np.zeros(len(self.row_lower)))
        costs = np.abs(slopes[1 : len(self.lower) + 1]) * self.sizes
        costs = costs[(costs > 0) & (costs < np.inf)]
        return np.sort(costs) if len(costs) else np.ones(1)

    @cached_property
    def steepness(self) -> float:
        """The size of the objective's gradient, without a linear model's prohibitive prices."""
        if self.row_sizes is None:
            return float(self._slopes[-1])
        costs = self._costs
        return float(costs[costs <= _PROHIBITIVE * costs[len(costs) // 4]][-1])

    @cached_property
    def prices(self) -> Floats:
        """What a unit of violation costs in each row of the elastic problem."""
        return _PRICE * self._slopes[-1] / self._slopes[:-1]

    def holding(self, controls: Floats, own: Ints) -> "Transcription":
        """A copy with the controls fixed at `controls`, except for the columns `own`."""
        slots, lower, upper = self.slots.copy(), self.lower.copy(), self.upper.copy()
        slots[1 : self.controls + 1] = lower[: self.controls] = upper[: self.controls] = controls
        lower[own], upper[own] = self.lower[own], self.upper[own]
        return replace(self, slots=slots, lower=lower, upper=upper)

    def sized_by(self, samples: Floats) -> "Transcription":
        """With the `sizes` that several points and the guess suggest. None is below 1."""
        largest = np.zeros((len(samples) + 1, self.families.max() + 1))
        for row, point in zip(largest, [self.guess, *samples], strict=True):
            values = np.nan_to_num(point, nan=np.inf).clip(self.lower, self.upper)
            np.maximum.at(row, self.families, np.abs(values))
        largest[largest > _SANE * (1 + largest[0])] = 0.0
        usual = np.maximum(largest[0], np.median(largest[1:], axis=0)).clip(1)
        return replace(self, sizes=np.exp2(np.log2(usual).round())[self.families])

    def keep(self, key: Any, build: Callable[[], Built]) -> Built:
        """Build once for each structure, or for each solve if the model calls user functions."""
        if self.callbacks:
            return vars(self).setdefault("_own", Kept()).get_or_build(key, build)
        return self.kept.get_or_build(key, build)

    def slots_at(self, primal: Floats) -> Floats:
        slots = self.slots.copy()
        slots[1 : len(primal) + 1] = primal
        forward(self.tape.code, 0, len(self.tape.code), slots, self.handle)
        return slots

    def rows_at(self, primal: Floats) -> Floats:
        """The value of each row, and last that of the objective."""
        return self.slots_at(primal)[self._results]

    def excess(self, rows: Floats) -> Floats:
        """By how much each of the `rows_at` a point is outside its bounds."""
        return np.maximum(0.0, np.maximum(self.row_lower - rows[:-1], rows[:-1] - self.row_upper))

    def holds_at(self, primal: Floats) -> bool:
        """Whether every row is within its tolerance. `primal` may have further columns."""
        return bool(np.all(self.excess(self.rows_at(primal[: len(self.lower)])) <= self.tolerance))

    def rounding_at(self, primal: Floats) -> Floats:
        """The error that a solver's arithmetic may leave in each row, going by its terms there.

        Integers are exact, and a big M on one must not excuse a violation.
        """
        is_integral = self.is_integer | (np.arange(len(primal)) < self.controls)
        errors = np.abs(primal) * np.where(is_integral, EXACT, ROUNDING)
        return np.nan_to_num(abs(self.jacobian(primal)[:-1]) @ errors, posinf=0.0)

    def adjoint(self, slots: Floats, multipliers: Floats) -> Floats:
        """The derivative of ``objective + multipliers @ rows`` by every slot."""
        adjoint = np.zeros(len(slots))
        adjoint[self._results] = np.append(multipliers, 1.0)
        reverse(self.tape.code, 0, len(self.tape.code), slots, adjoint, adjoint, self.handle)
        return adjoint

    @property
    def pattern(self) -> sparse.csr_matrix:
        """Which columns each row reads, the objective included."""
        return self.kept.get_or_build("pattern", lambda: self._reading(1, len(self.lower) + 1))

    def _reading(self, start: int, stop: int) -> sparse.csr_matrix:
        """Which of the slots from `start` up to `stop` each row reads. Slot 1 is column 0."""
        rows, slots = self.tape.uses(start, stop)
        shape = len(self._results), stop - 1
        return sparse.csr_matrix((np.ones(len(rows)), (rows, slots - 1)), shape)

    def jacobian(self, primal: Floats) -> sparse.csr_matrix:
        """Of the rows and the objective."""
        return self._differentiated(self.pattern.copy(), primal)

    def slopes_by_inputs(self, primal: Floats, inputs: slice) -> sparse.csr_matrix:
        """The derivatives of the rows by some slots of the data."""
        pattern = self._reading(inputs.start, inputs.stop)
        return self._differentiated(pattern, primal)[:-1, inputs.start - 1 :]

    def _differentiated(self, jacobian: sparse.csr_matrix, primal: Floats) -> sparse.csr_matrix:
        (code, starts, _), slots = self.tape, self.slots_at(primal)
        pattern = jacobian.indptr.astype(np.int64), jacobian.indices.astype(np.int64)
        differentiate_rows(code, starts, slots, *pattern, jacobian.data, self.handle)
        return jacobian

    def require_finite(self, rows: Ints) -> None:
        """Refuse the first of `rows`, which have been found to hold a number that is not finite."""
        if len(rows):
            raise ModelError(
                f"{self.names.row(int(rows[0]))} has a coefficient that is NaN or infinite. "
                "Check its data."
            )


@kernel
def differentiate_rows(
    code: Ints,
    starts: Ints,
    slots: Floats,
    first: Ints,
    columns: Ints,
    entries: Floats,
    handle: int,
) -> None:
    adjoint = np.zeros(len(slots))
    for row in range(len(starts) - 1):
        adjoint[code[starts[row + 1] - 1, op.OUT]] = 1.0
        reverse(code, starts[row], starts[row + 1], slots, adjoint, adjoint, handle)
        for entry in range(first[row], first[row + 1]):
            entries[entry] = adjoint[columns[entry] + 1]
            adjoint[columns[entry] + 1] = 0.0
