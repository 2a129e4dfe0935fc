"""Showing that a model is convex, by the rules of disciplined convex programming.

Each nonlinear term becomes an *atom*: a new column that stands for a convex or concave function of
a linear form of the earlier columns. The model's rows are then linear. See Grant, Boyd and Ye,
"Disciplined convex programming" (2006).
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...continuous.transcription import Transcription
from ...runtime.clock import spend
from ...runtime.compiled import Floats
from ...tape import opcodes as op
from ...tape.tables import table_uses
from ...tape.tape import DEPENDS, trace_dependence
from . import curves
from .curves import CONCAVE, CONVEX, Curve, Interval
from .quadratics import as_squares

# The coefficient of each column, of the key `_ONE`, and of the product k under the key -2 - k.
Form = dict[int, float]
_ONE = -1
_AFFINE = 0  # beside CONVEX and CONCAVE
_LINES_BETWEEN_CHECKS, LINE_WORK = 5000, 3e3  # measured nanoseconds


class NotConvex(Exception):
    """The rules do not show it. The argument is the row, with the objective as the last."""


class Atom(NamedTuple):
    """The `curve` of one argument; without one, the largest or the least of its `arguments`."""

    curvature: int
    arguments: tuple[Form, ...]
    curve: Curve | None = None


class ConvexModel(NamedTuple):
    """`rows` has the model's rows and then its objective. They read the `atoms`, whose columns
    follow the model's. `in_equalities` says which atoms an equality reads."""

    rows: list[Form]
    atoms: list[Atom]
    lower: Floats
    upper: Floats
    in_equalities: list[int]

    def matrix(self, forms: Iterable[Form]) -> tuple[sparse.csr_matrix, Floats]:
        return _matrix(list(forms), len(self.lower))


def convex_model(model: Transcription) -> ConvexModel:
    """Raises `NotConvex`. An equality may have a convex or a concave side, as where it defines a
    cost; whether that side alone binds shows only at the optimum."""
    reader, (code, starts, _) = _Reader(model), model.tape
    rows: list[Form] = []
    in_equalities: list[int] = []
    limits = zip([*model.row_lower, -np.inf], [*model.row_upper, 0.0], strict=True)
    for row, (lower, upper) in enumerate(limits):
        form = reader.row(code[starts[row] : starts[row + 1]])
        form = {} if upper == np.inf else form and reader.without_products(form)
        curvature = None if form is None else reader.curvature(form)
        if form is None or curvature is None or (curvature == CONCAVE and lower == -np.inf):
            raise NotConvex(row)
        rows.append(form)
        if lower > -np.inf:
            in_equalities += [key - len(model.lower) for key in form if key >= len(model.lower)]
    bounds = np.array(reader.lower), np.array(reader.upper)
    return ConvexModel(rows, reader.atoms, *bounds, in_equalities)


class _Reader:
    """Runs the tape on forms instead of numbers. None stands for a term that the rules miss."""

    def __init__(self, model: Transcription) -> None:
        code, self._columns = model.tape.code, len(model.lower)
        flags = np.zeros(len(model.slots), np.int64)
        flags[1 : self._columns + 1] = DEPENDS
        trace_dependence(code, 0, len(code), flags)
        self._varies, self._values = flags != 0, model.slots_at(model.guess)
        self._reads = np.bincount(code[:, op.A : op.OUT].ravel(), minlength=len(flags))
        self._tables = {use.result: use for use in table_uses(code, model.linear_tables)}
        self._forms: dict[int, Form | None] = {}
        self._products: list[tuple[Form, Form]] = []
        self._lines = 0
        self.atoms: list[Atom] = []
        self.lower, self.upper = model.lower.tolist(), model.upper.tolist()

    def row(self, code: np.ndarray) -> Form | None:
        self._forms.clear()
        for opcode, a, b, out in code[self._varies[code[:, op.OUT]]].tolist():
            self._forms[out] = self._result(opcode, a, b, out)
            self._lines += 1
            if self._lines % _LINES_BETWEEN_CHECKS == 0:
                spend(LINE_WORK * _LINES_BETWEEN_CHECKS)
        return self._form(int(code[-1, op.OUT]))

    def _form(self, slot: int) -> Form | None:
        """One that the caller may change. A long sum is not copied for each of its terms."""
        if not self._varies[slot]:
            return {_ONE: float(self._values[slot])}
        if slot <= self._columns:
            return {slot - 1: 1.0}
        form = self._forms[slot]
        return form if form is None or self._reads[slot] <= 1 else form.copy()

    def _result(self, opcode: int, a: int, b: int, out: int) -> Form | None:
        if out in self._tables:
            return self._table(out)
        x, y = self._form(a), self._form(b)
        if x is None or y is None:
            return None
        first, second = (None if self._varies[s] else float(self._values[s]) for s in (a, b))
        if opcode in (op.ADD, op.SUB):
            return _add(x, y, 1.0 if opcode == op.ADD else -1.0)
        if opcode in (op.COPY, op.NEG):
            return x if opcode == op.COPY else _scaled(x, -1.0)
        if opcode == op.MUL and first is not None:
            return _scaled(y, first)
        if opcode in (op.MUL, op.DIV) and second is not None:
            return _scaled(x, second if opcode == op.MUL else 1 / second if second else math.nan)
        if opcode in (op.KEEP, op.DROP) and second is not None:
            return x if (second != 0) == (opcode == op.KEEP) else {}
        if opcode == op.SQUARE or (opcode == op.MUL and x == y):
            return self._power(x, 2.0)
        if opcode == op.MUL:
            return self._product(x, y)
        if opcode == op.DIV and first is not None:
            inverse = self._power(y, -1.0)
            return inverse and _scaled(inverse, first)
        if opcode in (op.POW, op.POW_CONSTANT) and second is not None:
            return self._power(x, second)
        if opcode == op.POW and first is not None and first > 0:
            return self._function(op.EXP, _scaled(y, math.log(first)))
        if opcode in (op.MAX, op.MIN):
            return self._extreme(CONVEX if opcode == op.MAX else CONCAVE, x, y)
        return self._function(opcode, x)

    def _product(self, x: Form, y: Form) -> Form | None:
        """Of affine forms. Whether it is convex depends on the products that are added to it."""
        if not (self._is_affine(x) and self._is_affine(y)):
            return None
        self._products.append((x, y))
        return {-1 - len(self._products): 1.0}

    def _is_affine(self, form: Form) -> bool:
        return all(_ONE <= key < self._columns for key in form)

    def _power(self, base: Form, exponent: float) -> Form | None:
        if exponent in (0, 1):
            return base if exponent else {_ONE: 1.0}
        if exponent == 2 and self._is_affine(base):
            return self._product(base, base)
        x = self.without_products(base)
        return None if x is None else self._composed(curves.power(exponent, self._range(x)), x)

    def _function(self, opcode: int, argument: Form) -> Form | None:
        x = self.without_products(argument)
        return None if x is None else self._composed(curves.function(opcode, self._range(x)), x)

    def _table(self, result: int) -> Form | None:
        (points, values), slots, _ = self._tables[result]
        x = self._form(slots[0]) if len(slots) == 1 else None
        if x is None or (x := self.without_products(x)) is None:
            return None
        return self._composed(curves.polyline(points[0], values, self._range(x)), x)

    def _composed(self, curve: Curve | None, argument: Form) -> Form | None:
        """A convex function that rises may have a convex argument, and so on."""
        inner = self.curvature(argument)
        if curve is None or inner not in (_AFFINE, curve.curvature * curve.trend):
            return None
        return self._atom(Atom(curve.curvature, (argument,), curve), curve.image)

    def _extreme(self, curvature: int, *operands: Form) -> Form | None:
        forms = [form for form in map(self.without_products, operands) if form is not None]
        if len(forms) < len(operands) or {*map(self.curvature, forms)} - {_AFFINE, curvature}:
            return None
        lower, upper = map(max if curvature == CONVEX else min, *map(self._range, forms))
        return self._atom(Atom(curvature, tuple(forms)), (lower, upper))

    def _atom(self, atom: Atom, image: Interval) -> Form:
        self.atoms.append(atom)
        self.lower.append(image[0])
        self.upper.append(image[1])
        return {len(self.lower) - 1: 1.0}

    def _range(self, form: Form) -> Interval:
        lower = upper = form.get(_ONE, 0.0)
        for key, weight in form.items():
            if key != _ONE and weight:
                ends = weight * self.lower[key], weight * self.upper[key]
                lower, upper = lower + min(ends), upper + max(ends)
        return lower if lower == lower else -math.inf, upper if upper == upper else math.inf

    def curvature(self, form: Form) -> int | None:
        """Of a form without products. None if it has convex and concave terms, or a NaN."""
        signs = {
            self.atoms[key - self._columns].curvature * (1 if weight > 0 else -1)
            for key, weight in form.items()
            if key >= self._columns and weight
        }
        if len(signs) > 1 or not all(map(math.isfinite, form.values())):
            return None
        return signs.pop() if signs else _AFFINE

    def without_products(self, form: Form) -> Form | None:
        """With the sum of its products as squares of one sign, each of which is an atom."""
        terms = [(w, *self._products[-2 - key]) for key, w in form.items() if key < _ONE and w]
        rest = {key: weight for key, weight in form.items() if key >= _ONE}
        squares = [(weight, x) for weight, x, y in terms if x is y]
        if len(squares) < len(terms) or len({weight > 0 for weight, _ in squares}) > 1:
            if (factored := _factored(terms, rest)) is None:
                return None
            squares = factored
        for weight, x in squares:
            square = self._composed(curves.function(op.SQUARE, self._range(x)), x)
            if square is None:
                return None
            rest |= _scaled(square, weight)
        return rest


def _factored(terms: list[tuple[float, Form, Form]], rest: Form) -> list[tuple[float, Form]] | None:
    """The weighted squares in a sum of weighted products. Its affine part is added to `rest`."""
    weights, firsts, seconds = zip(*terms, strict=True)
    keys = sorted({key for form in firsts + seconds for key in form} - {_ONE})
    place = dict(zip(keys, range(len(keys)), strict=True)) | {_ONE: _ONE}
    (x, x0), (y, y0) = (
        _matrix([{place[key]: w for key, w in form.items()} for form in side], len(keys))
        for side in (firsts, seconds)
    )
    product = x.T @ sparse.diags(weights) @ y
    if (found := as_squares(sparse.csr_matrix(product + product.T) / 2)) is None:
        return None
    slopes = x.T @ (y0 * weights) + y.T @ (x0 * weights)
    _add(rest, dict(zip(keys, slopes.tolist(), strict=True)) | {_ONE: (x0 * y0) @ weights}, 1.0)
    pivots, rows = found
    columns, entries = np.array(keys)[rows.indices].tolist(), rows.data.tolist()
    return [
        (pivot, dict(zip(columns[start:stop], entries[start:stop], strict=True)))
        for pivot, start, stop in zip(pivots.tolist(), rows.indptr, rows.indptr[1:], strict=False)
    ]


def _add(total: Form, term: Form, weight: float) -> Form:
    """In place."""
    for key, coefficient in term.items():
        total[key] = total.get(key, 0.0) + weight * coefficient
    return total


def _scaled(form: Form, factor: float) -> Form:
    return {key: factor * weight for key, weight in form.items()} if factor else {}


def _matrix(forms: list[Form], columns: int) -> tuple[sparse.csr_matrix, Floats]:
    """The coefficients and the constants of forms without products."""
    keys = np.array([key for form in forms for key in form], np.int64)
    weights = [weight for form in forms for weight in form.values()]
    starts = np.append(0, np.cumsum([len(form) for form in forms], dtype=np.int64))
    matrix = sparse.csr_matrix((weights, keys + 1, starts), (len(forms), columns + 1), float)
    matrix.eliminate_zeros()
    return matrix[:, 1:], matrix[:, 0].toarray().ravel()
