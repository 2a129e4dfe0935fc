"""The tape as a CasADi graph, from which IPOPT gets exact sparse second derivatives."""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import casadi
import numpy as np

from ..runtime.clock import spend
from ..runtime.compiled import Floats, Ints
from ..tape import opcodes as op
from ..tape.callbacks import Callback
from ..tape.tables import TableUse, table_uses
from ..tape.tape import DEPENDS, array_at, trace_dependence
from ..tape.wide_terms import wide_terms
from . import corners
from .transcription import Transcription

# CasADi's operators spend 30 microseconds on choosing an overload, and these two functions 4.
_binary, _unary = casadi.SX.binary, casadi.SX.unary
_ZERO = casadi.SX(0)
_LINES_BETWEEN_CHECKS, _LINE_WORK = 2000, 1e4  # measured nanoseconds
_BINARY = {
    op.ADD: casadi.OP_ADD,
    op.MUL: casadi.OP_MUL,
    op.SUB: casadi.OP_SUB,
    op.DIV: casadi.OP_DIV,
    op.POW: casadi.OP_POW,
    op.POW_CONSTANT: casadi.OP_CONSTPOW,
    op.MIN: casadi.OP_FMIN,
    op.MAX: casadi.OP_FMAX,
    op.LESS: casadi.OP_LT,
    op.LESS_EQUAL: casadi.OP_LE,
    op.EQUAL: casadi.OP_EQ,
    op.NOT_EQUAL: casadi.OP_NE,
}
_UNARY = {op.SQUARE: casadi.OP_SQ, op.NEG: casadi.OP_NEG, op.ABS: casadi.OP_FABS} | {
    opcode: getattr(casadi, f"OP_{name.upper()}")
    for name, opcode in op.FUNCTIONS.items()
    if opcode not in (op.ABS, op.LOG10)
}


def _apply(opcode: int, a: Any, b: Any) -> Any:
    if opcode in _BINARY:
        return _binary(_BINARY[opcode], a, b)
    if opcode in _UNARY:
        return _unary(_UNARY[opcode], a)
    if opcode == op.KEEP or opcode == op.DROP:
        return casadi.if_else(b, *((a, 0) if opcode == op.KEEP else (0, a)))
    return casadi.log10(a) if opcode == op.LOG10 else a


class Mixture(NamedTuple):
    """`offset` plus a value at each level of one control in one cell, with their `weights`.

    Arithmetic goes level by level for as long as it can. The weighted sum at the end is Sager's
    outer convexification, which gives a meaning between the levels to a model that has none there.
    """

    weights: list[Any]
    values: list[Any]
    offset: Any = _ZERO


class Graph:
    """The rows and the objective as functions of `columns` and of the symbols `parameters`.

    The first columns, as many as are `held`, are no variables of the NLP. A nonlinear function of a
    long sum would make the Hessian dense, so it reads one of the symbols `lifted` instead. Those
    stand for the `definitions`, and for the tape's `lifted_slots`.

    Linear tables have rounded corners. If the NLP `may_hold` their arguments, those are the `axes`,
    which are at the `positions` and are held on the symbols `pieces`.
    """

    def __init__(
        self, model: Transcription, columns: list[Any], held: int = 0, may_hold: bool = False
    ) -> None:
        self.parameters = casadi.SX.sym("p", len(model.slots[model.parameters]))
        self._calls: dict[tuple[int, int], _Call] = {}  # CasADi does not keep them alive
        self._failures: list[BaseException] = []
        self._readers: dict[int, Any] = {}
        code, slots = model.tape.code, _constants(model)
        slots[1 : len(columns) + 1] = columns
        slots[model.parameters] = self.parameters.nonzeros()
        self.lifted_slots: Ints = np.zeros(0, np.int64)
        if not model.callbacks:  # with those there is no Hessian
            self.lifted_slots = wide_terms(code, len(slots), slice(1 + held, 1 + len(columns)))
        self.lifted = casadi.SX.sym("sum", len(self.lifted_slots))
        symbols = dict(zip(self.lifted_slots.tolist(), self.lifted.nonzeros(), strict=True))
        definitions = []
        varying = [1 + j for j, x in enumerate(columns) if j >= held and type(x) is not Mixture]
        tables = _Tables(model, varying, may_hold)
        for opcode, a, b, out in _lines(code):
            if out in tables.uses:
                slots[out] = tables.value(tables.uses[out], slots)
            elif opcode >= op.CALL:
                slots[out] = self._call(model, opcode - op.CALL, slots[a:out])
            elif opcode >= op.PIECE:
                slots[out] = _at_each_level(self._reader(model, opcode, b), slots[a])
            elif type(slots[a]) is Mixture or type(slots[b]) is Mixture:
                slots[out] = _by_level(opcode, slots[a], slots[b])
            else:
                slots[out] = _apply(opcode, slots[a], slots[b])
            if out in symbols:
                definitions.append(mixed(slots[out]))
                slots[out] = symbols[out]
        results = model.tape.results(np.arange(len(model.row_lower) + 1)).tolist()
        *rows, objective = (mixed(slots[slot]) for slot in results)
        self.rows, self.objective = column(rows), casadi.SX(objective)
        self.definitions = column(definitions)
        self.axes, self.pieces = corners.Axes(tables.slots, tables.points), column(tables.pieces)
        self.positions = column(tables.arguments) / casadi.DM(self.axes.widths.reshape(-1, 1))

    @property
    def calls(self) -> int:
        """How often the user's functions have been evaluated."""
        return sum(call.count for call in self._calls.values())

    def raise_failure(self) -> None:
        """Raise what a user's function has raised since the last call. CasADi would swallow it."""
        failures, self._failures[:] = self._failures.copy(), []
        if failures:
            raise failures[0]

    def _reader(self, model: Transcription, opcode: int, slot: int) -> Callable[[Any], Any]:
        """`PIECE` or `FETCH` on the array of `slot`. Its derivative is zero."""
        if slot not in self._readers:
            function = corners.piece_function if opcode == op.PIECE else corners.fetch_function
            self._readers[slot] = function(array_at(model.slots, slot))
        return lambda argument: self._readers[slot].call([argument])[0]

    def _call(self, model: Transcription, index: int, arguments: list[Any]) -> Any:
        key = index, len(arguments)
        if key not in self._calls:
            self._calls[key] = _Call(model.callbacks[index], len(arguments), self._failures)
        return self._calls[key](casadi.vcat([mixed(argument) for argument in arguments]))


def column(entries: list[Any]) -> Any:
    """With no entries CasADi would give a matrix without a column."""
    return casadi.SX(casadi.vcat(entries)) if entries else casadi.SX(0, 1)


def _constants(model: Transcription) -> list[Any]:
    """A list of the slots, with the values of the leaves that are operands."""
    is_read = np.zeros(len(model.slots), bool)
    is_read[model.tape.code[:, op.A : op.OUT]] = True
    (leaves,), slots = is_read[: model.leaves].nonzero(), [None] * len(model.slots)
    values = casadi.SX(casadi.DM(model.slots[leaves])).nonzeros()
    for leaf, value in zip(leaves.tolist(), values, strict=True):
        slots[leaf] = value
    return slots


def _at_each_level(function: Callable[..., Any], *operands: Any) -> Any:
    mixtures = [operand for operand in operands if type(operand) is Mixture]
    if not mixtures or any(each.weights is not mixtures[0].weights for each in mixtures):
        return function(*map(mixed, operands))
    weights = mixtures[0].weights
    by_level = (
        [_apply(op.ADD, value, x.offset) for value in x.values]
        if type(x) is Mixture
        else [x] * len(weights)
        for x in operands
    )
    return Mixture(weights, list(map(function, *by_level)))


class _Tables:
    """The uses of linear tables whose arguments vary, by the slot of the result.

    If they `may_hold`, each such argument gets one of the symbols `pieces`.
    """

    def __init__(self, model: Transcription, varying: list[int], may_hold: bool) -> None:
        code, self._may_hold = model.tape.code, may_hold
        self._flags = np.zeros(len(model.slots), np.int64)
        self._flags[varying] = DEPENDS
        trace_dependence(code, 0, len(code), self._flags)
        uses = table_uses(code, model.linear_tables)
        self.uses = {use.result: use for use in uses if self._flags[use.result]}
        self._functions = {id(t): corners.table_function(t) for t in model.linear_tables.values()}
        self.pieces: list[Any] = []
        self.arguments: list[Any] = []
        self.slots: list[int] = []
        self.points: list[Floats] = []

    def value(self, use: TableUse, slots: list[Any]) -> Any:
        pieces, shares = [], []
        for slot, points in zip(use.arguments, use.table.points, strict=True):
            shares.append(corners.ROUNDED if self._flags[slot] else corners.SHARP)
            pieces.append(corners.FREE)
            if self._flags[slot] and self._may_hold:
                pieces[-1] = casadi.SX.sym("piece")
                self.pieces.append(pieces[-1])
                self.arguments.append(slots[slot])
                self.slots.append(slot)
                self.points.append(points)
        function, rest = self._functions[id(use.table)], [column(pieces), column(shares)]
        operands = (slots[slot] for slot in use.arguments)
        return _at_each_level(lambda *x: function.call([casadi.vcat(x), *rest])[0], *operands)


def _lines(code: Ints) -> Iterator[list[int]]:
    for start in range(0, len(code), _LINES_BETWEEN_CHECKS):
        yield from (lines := code[start : start + _LINES_BETWEEN_CHECKS].tolist())
        spend(_LINE_WORK * len(lines))


def _by_level(opcode: int, a: Any, b: Any) -> Any:
    mixtures = [operand for operand in (a, b) if type(operand) is Mixture]
    weights = mixtures[0].weights
    if mixtures[-1].weights is not weights:
        return _apply(opcode, mixed(a), mixed(b))
    first, second = (
        x if type(x) is Mixture else Mixture(weights, [_ZERO] * len(weights), x) for x in (a, b)
    )
    # Or the weights would multiply a whole running sum, and make the Hessian dense.
    if opcode in (op.ADD, op.SUB, op.NEG, op.COPY):
        values = [_apply(opcode, *pair) for pair in zip(first.values, second.values, strict=True)]
        return Mixture(weights, values, _apply(opcode, first.offset, second.offset))
    if len(mixtures) == 1 and (opcode == op.MUL or (opcode == op.DIV and first is a)):
        factor = b if first is a else a
        values = [_apply(opcode, value, factor) for value in mixtures[0].values]
        return Mixture(weights, values, _apply(opcode, mixtures[0].offset, factor))
    with_offset = ([_apply(op.ADD, value, x.offset) for value in x.values] for x in (first, second))
    return Mixture(weights, [_apply(opcode, *pair) for pair in zip(*with_offset, strict=True)])


def mixed(value: Any) -> Any:
    if type(value) is not Mixture:
        return value
    terms = map(partial(_binary, casadi.OP_MUL), value.weights, value.values)
    return reduce(partial(_binary, casadi.OP_ADD), terms, value.offset)


class _Call(casadi.Callback):
    """A user's function, or with `is_gradient` its gradient."""

    def __init__(
        self,
        callback: Callback,
        size: int,
        failures: list[BaseException],
        is_gradient: bool = False,
    ) -> None:
        super().__init__()
        self._failures, self.count = failures, 0
        self._callback, self._size, self._is_gradient = callback, size, is_gradient
        self.construct("jac_call" if is_gradient else "call", {"never_inline": True})

    def get_n_in(self) -> int:
        return 1 + self._is_gradient

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity.dense(1 if index else self._size)

    def get_sparsity_out(self, index: int) -> Any:
        return casadi.Sparsity.dense(1, self._size if self._is_gradient else 1)

    def has_eval_buffer(self) -> bool:
        """Converting CasADi's matrices would take several times as long as most functions do."""
        return True

    def eval_buffer(self, arguments: list[memoryview], results: list[memoryview]) -> int:
        numbers, result = np.frombuffer(arguments[0]).copy(), np.frombuffer(results[0])
        function = self._callback.gradient if self._is_gradient else self._callback.value
        result[:] = np.nan  # after a failure, so that IPOPT gives up
        self.count += 1
        try:
            if not self._failures:
                result[:] = function(numbers)
        except BaseException as error:
            self._failures.append(error)
        return 0

    def has_jacobian(self) -> bool:
        return not self._is_gradient

    def get_jacobian(self, *_: Any) -> "_Call":
        self._jacobian = _Call(self._callback, self._size, self._failures, is_gradient=True)
        return self._jacobian
