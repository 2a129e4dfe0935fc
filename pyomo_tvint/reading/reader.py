"""One pass over Pyomo expressions that flattens them into arrays.

The pass is breadth-first, so the children of a node are neighbours and nothing recurses.
"""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from pyomo.common.numeric_types import native_logical_types, native_numeric_types
from pyomo.core.base.external import PythonCallbackFunction
from pyomo.core.expr import numeric_expr as numeric
from pyomo.core.expr import relational_expr as relational
from pyomo.core.expr.base import NPV_Mixin
from pyomo.core.expr.numvalue import NonNumericValue

from ..modelling.interpolant import Lookup, Table
from ..modelling.signals import Switched
from ..modelling.terms import BreaksRules, Functional, TotalVariation
from ..runtime.compiled import Ints
from ..tape import opcodes as op
from ..tape.callbacks import Callback
from .external import ExternalCallback, Number, template_of
from .nodes import Array, Operation, Shared
from .tables import TableArrays, lowered

# What the pass must do with a node, if it is not to emit an opcode and go on to the arguments.
_NUMBER, _VARIABLE, _PARAMETER, _VARIATION, _SIGNAL, _ARRAY, _NAMED, _SPECIAL = range(-10, -2)

_LONGEST_TERM = 4  # summands; more of them are likely to belong to different times

_OPERATORS = {
    numeric.SumExpression: op.ADD,
    numeric.ProductExpression: op.MUL,
    numeric.DivisionExpression: op.DIV,
    numeric.NegationExpression: op.NEG,
    numeric.PowExpression: op.POW,
    numeric.MinExpression: op.MIN,
    numeric.MaxExpression: op.MAX,
    relational.EqualityExpression: op.EQUAL,
    relational.NotEqualExpression: op.NOT_EQUAL,
}


class Unsupported(Exception):
    """An expression cannot be read; the argument says which part of it."""


class Leaves(NamedTuple):
    """The leaves of one kind: where they are in the graph, and what they are."""

    nodes: Ints
    objects: list[Any]


class Graph(NamedTuple):
    """Node v applies ``opcode[v]`` to the ``arity[v]`` nodes from ``first[v]``. Roots lead."""

    opcode: Ints
    first: Ints
    arity: Ints
    numbers: Leaves
    variables: Leaves
    parameters: Leaves
    variations: Leaves
    signals: Leaves
    arrays: Leaves
    named: list[Any]
    callbacks: list[Callback]
    lookups: list[Lookup]

    def parent(self, node: int) -> int:
        return int(np.argmax((self.first <= node) & (node < self.first + self.arity)))

    def variable_beside(self, node: int) -> Any:
        """The nearest variable in the term of `node`, or None. A long sum is no term."""
        variable_at = dict(zip(self.variables.nodes.tolist(), self.variables.objects, strict=True))
        while node >= self.first[0] and self.arity[node := self.parent(node)] <= _LONGEST_TERM:
            below = [node]
            for other in below:
                if other in variable_at:
                    return variable_at[other]
                if self.arity[other] <= _LONGEST_TERM:
                    below += range(self.first[other], self.first[other] + self.arity[other])
        return None


def read(roots: Sequence[Operation], stand_ins: Mapping[int, Any] | None = None) -> Graph:
    """`stand_ins` has a variable to read in place of some uses of tables, by their ids."""
    nodes: list[Any] = list(roots)
    kinds: list[int] = []
    counts: list[int] = []
    kind_of: dict[type, int] = {Operation: _SPECIAL, Shared: _NAMED, Array: _ARRAY}
    translate = _Translator(stand_ins or {})
    first_use: dict[int, int] = {}
    repeats: list[tuple[int, int]] = []
    for node in nodes:
        try:
            kind = kind_of[type(node)]
        except KeyError:
            kind = kind_of[type(node)] = _classify(node)
        if kind >= _NAMED:
            if kind == _SPECIAL:
                kind, args = node if type(node) is Operation else translate(node)
            elif kind == _NAMED:
                kind, args = op.ALIAS, node.args
                if first_use.setdefault(id(node), len(kinds)) < len(kinds):
                    repeats.append((len(kinds), first_use[id(node)]))
                    args = ()
                elif args[0] is None:
                    raise Unsupported(f"the Expression {node.name}, which is empty")
            else:
                args = node.args
            nodes += args
            counts.append(len(args))
        kinds.append(kind)

    opcode = np.array(kinds, np.int64)
    count = np.zeros(len(opcode), np.int64)
    count[opcode >= op.ALIAS] = counts
    first = len(roots) + np.cumsum(count) - count
    again, original = np.array(repeats, np.int64).reshape(-1, 2).T
    first[again], count[again] = first[original], 1
    leaves = []
    for kind in (_NUMBER, _VARIABLE, _PARAMETER, _VARIATION, _SIGNAL, _ARRAY):
        places = np.flatnonzero(opcode == kind)
        leaves.append(Leaves(places, [nodes[place] for place in places.tolist()]))
        opcode[places] = op.LEAF
    numbers, variables, parameters, variations, signals, arrays = leaves
    for term in variations.objects:
        if term.is_substituted:
            name = term.block.name
            raise Unsupported(f"{name}.tv with other terms substituted for {name}.u")
    for term in signals.objects:
        if term.is_substituted:
            raise Unsupported(f"{term} with other terms substituted for {term.block.name}.u")
    named = [nodes[place] for place in first_use.values() if type(nodes[place]) is not Shared]
    return Graph(
        opcode,
        first,
        count,
        numbers,
        variables,
        parameters,
        variations,
        signals,
        arrays,
        named,
        translate.callbacks,
        list(translate.lookups.values()),
    )


def _classify(node: Any) -> int:
    """The kind of every node of this one's type."""
    if isinstance(node, Real) or type(node) in native_numeric_types | native_logical_types:
        return _NUMBER
    if not hasattr(node, "is_expression_type"):
        raise Unsupported(f"{node!r}, which is not a number")
    if not node.is_expression_type():
        if not node.is_numeric_type():
            raise Unsupported(f"{node}, which is not numeric")
        return _VARIABLE if node.is_variable_type() else _PARAMETER
    if isinstance(node, NPV_Mixin):  # made of parameters alone, so Pyomo evaluates it once a solve
        return _PARAMETER
    if node.is_named_expression_type():
        return _NAMED
    if isinstance(node, TotalVariation):
        return _VARIATION
    if isinstance(node, Switched):
        return _SIGNAL
    return next((code for base, code in _OPERATORS.items() if isinstance(node, base)), _SPECIAL)


class _Translator:
    """Turns the nodes whose opcode depends on more than their type into operations."""

    def __init__(self, stand_ins: Mapping[int, Any]) -> None:
        self._stand_ins = stand_ins
        self.lookups: dict[int, Lookup] = {}
        self.callbacks: list[Callback] = []
        self._callback_index: dict[Any, int] = {}
        self._arrays: dict[Table, TableArrays] = {}

    def __call__(self, node: Any) -> Operation:
        if isinstance(node, BreaksRules):  # every schedule that the methods try keeps to the rules
            return Operation(op.COPY, (0,))
        args = node.args
        if isinstance(node, numeric.UnaryFunctionExpression):
            if node.getname() not in op.FUNCTIONS:
                raise Unsupported(f"the function {node.getname()}, which has no useful derivative")
            return Operation(op.FUNCTIONS[node.getname()], args)
        if isinstance(node, numeric.Expr_ifExpression):
            condition, then, otherwise = args
            branches = (
                Operation(op.KEEP, (then, condition)),
                Operation(op.DROP, (otherwise, condition)),
            )
            return Operation(op.ADD, branches)
        if isinstance(node, relational.InequalityExpression):
            return Operation(op.LESS if node.strict else op.LESS_EQUAL, args)
        if isinstance(node, relational.RangedExpression):
            sides = zip(node.strict, (args[:2], args[1:]), strict=True)
            tests = [
                Operation(op.LESS if strict else op.LESS_EQUAL, pair) for strict, pair in sides
            ]
            return Operation(op.MUL, tests)
        if isinstance(node, Lookup):
            if id(node) in self._stand_ins:
                return Operation(op.COPY, (self._stand_ins[id(node)],))
            self.lookups[id(node)] = node
            if node.table not in self._arrays:
                self._arrays[node.table] = TableArrays.of(node.table)
            return lowered(node, self._arrays[node.table])
        if isinstance(node, Functional):
            key: Any = id(node.block), id(node.function.target)
            return Operation(self._opcode(key, node.callback()), args)
        if isinstance(node, numeric.ExternalFunctionExpression):
            if not isinstance(node._fcn, PythonCallbackFunction):
                raise Unsupported(f"{node.getname()}, an ExternalFunction without Python callbacks")
            template = template_of(args[:-1])  # the last argument is Pyomo's id of the function
            key = id(node._fcn), *(a if isinstance(a, Number | str) else id(a) for a in template)
            numbers = [
                given.value if isinstance(given, NonNumericValue) else given
                for given, entry in zip(args, template, strict=False)
                if isinstance(entry, Number)
            ]
            return Operation(self._opcode(key, ExternalCallback(node._fcn, template)), numbers)
        raise Unsupported(f"an expression of the type {type(node).__name__}")

    def _opcode(self, key: Any, callback: Callback) -> int:
        if self._callback_index.setdefault(key, len(self.callbacks)) == len(self.callbacks):
            self.callbacks.append(callback)
        return op.CALL + self._callback_index[key]
