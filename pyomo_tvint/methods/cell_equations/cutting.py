"""The model as a chain of *stages*, each with its own rows and its own copy of what they read.

A stage is a cell, or in a fleet one unit's cell. A row belongs to the latest stage that it reads,
and the *state* at an edge is the variables that later rows still read. A constraint that sums over
time becomes one more state, its running total.
"""

from typing import NamedTuple

import numpy as np

from ...continuous.transcription import Transcription
from ...problem.column_times import ColumnTimes
from ...runtime.compiled import Bools, Floats, Ints
from ...tape import opcodes as op
from ...tape.tape import DEPENDS, trace_dependence
from ..method import Declined
from .placement import HELD
from .sums import Line, Piece, split

ABSENT = -1
CONSTRAINT, COST = -1, 0  # a row's `channel`; those after `COST` are loads on shared rows
CODE, ROWS, VARIABLES, CONSTANTS = range(4)
_MOST_STATES = 12
_TOTAL = -2  # the series of running totals


class Cut(NamedTuple):
    """Row k of `starts` is where stage k begins in the `CODE`, `ROWS`, `VARIABLES` and `CONSTANTS`.

    Attributes
    ----------
    code, row_starts
        The slots are the `leaves` of the model, the variables, the constants, and the results.
    row_lower, row_upper, tolerance, channel
        A row is a `CONSTRAINT` within its limits, or is added to its channel.
    column, guess, lower, upper, scale
        Of each variable. A running total has the column `ABSENT`.
    is_own
        Whether the variable's stage determines it, and it is no control.
    controls, incoming, outgoing
        By stage, the variable of each control's component and each axis of the state, or `ABSENT`.
    loaded
        By stage, the shared row of each channel after `COST`, or `ABSENT`.
    offsets
        The constants of the shared rows, and last that of the objective.
    """

    starts: Ints
    code: Ints
    row_starts: Ints
    leaves: Floats
    constants: Floats
    row_lower: Floats
    row_upper: Floats
    tolerance: Floats
    channel: Ints
    column: Ints
    guess: Floats
    lower: Floats
    upper: Floats
    scale: Floats
    is_own: Bools
    controls: Ints
    incoming: Ints
    outgoing: Ints
    loaded: Ints
    offsets: Floats

    def stages_of(self, kind: int) -> Ints:
        return np.repeat(np.arange(len(self.controls)), np.diff(self.starts[:, kind]))


class Chain(NamedTuple):
    """What is to be cut. Each unit has `cells` stages in a row.

    Attributes
    ----------
    stage
        Of each column, or `HELD`.
    controls
        The columns of each stage's controls. A stage with fewer repeats one.
    is_sum, shared
        Whether each row sums over time, and the rows that several units share.
    """

    cells: int
    stage: Ints
    controls: Ints
    is_sum: Bools
    shared: Ints


class _Row(NamedTuple):
    """A new row. `origin` is the constraint whose tolerance it has."""

    stage: int
    channel: int
    origin: int
    lines: list[Line]


class _Total(NamedTuple):
    slot: int
    stage: int
    lower: float
    upper: float
    scale: float


class _Sums:
    """Writes the pieces of sums as rows, on further slots that hold the `numbers`."""

    def __init__(self, transcription: Transcription, values: Floats, chain: Chain) -> None:
        self._transcription, self._values = transcription, values
        self._stage_of = [HELD, *chain.stage.tolist()]
        self._stage_of += [HELD] * (len(values) - len(self._stage_of))
        self.numbers, self.rows, self.totals = list[float](), list[_Row](), list[_Total]()
        self.loaded: list[list[int]] = [[] for _ in chain.controls]
        self.offsets = [self._add_loads(place, row) for place, row in enumerate(chain.shared)]
        constant, pieces = self._split(len(transcription.row_lower))
        self.offsets.append(constant)
        self.rows += [_Row(stage, COST, 0, self._added(piece)) for stage, piece in pieces.items()]
        for row in np.setdiff1d(np.flatnonzero(chain.is_sum), chain.shared):
            if np.isfinite(transcription.row_upper[row]):
                self._add_totals(row)

    def _split(self, row: int) -> tuple[float, dict[int, Piece]]:
        code, starts, _ = self._transcription.tape
        return split(code[starts[row] : starts[row + 1]], self._values, self._stage_of)

    def _add_loads(self, place: int, row: int) -> float:
        constant, pieces = self._split(row)
        for stage, piece in pieces.items():
            self.loaded[stage].append(place)
            self.rows.append(_Row(stage, COST + len(self.loaded[stage]), 0, self._added(piece)))
        return constant

    def _add_totals(self, row: int) -> None:
        constant, pieces = self._split(row)
        transcription = self._transcription
        before = dict[int, float]()
        room, last = transcription.tolerance[row] / 2, max(pieces, default=-1)
        limits = (
            transcription.row_lower[row] - constant - room,
            transcription.row_upper[row] - constant + room,
        )
        for stage in range(min(pieces, default=0), last + 1):
            total, (terms, lines) = self._slot(0.0), pieces.get(stage, Piece({}, []))
            lower, upper = limits if stage == last else (-np.inf, np.inf)
            self.totals.append(_Total(total, stage, lower, upper, abs(constant) or 1.0))
            balance = Piece(terms | before | {total: -1.0}, lines)
            self.rows.append(_Row(stage, CONSTRAINT, row, self._added(balance)))
            before = {total: 1.0}

    def _added(self, piece: Piece) -> list[Line]:
        lines, total = piece.lines.copy(), op.ZERO
        for slot, weight in piece.terms.items():
            lines.append([op.MUL, slot, self._slot(weight), self._slot(0.0)])
            if total != op.ZERO:
                lines.append([op.ADD, total, lines[-1][op.OUT], self._slot(0.0)])
            total = lines[-1][op.OUT]
        return lines

    def _slot(self, number: float) -> int:
        self.numbers.append(number)
        return len(self._values) + len(self.numbers) - 1


def cut_into_cells(
    transcription: Transcription, times: ColumnTimes, chain: Chain, reference: Floats
) -> Cut:
    """The held columns keep their values in `reference`. Raises `Declined`."""
    values = transcription.slots_at(reference)
    sums = _Sums(transcription, values, chain)
    values, stages = np.append(values, sums.numbers), len(chain.controls)
    slots, stages_of_totals, *of_totals = np.array(sums.totals).reshape(-1, 5).T

    def by_slot(of_columns: Floats | Ints, totals: Floats | Ints | float, others: float) -> Floats:
        table = np.full(len(values), others)
        table[1 : len(of_columns) + 1], table[slots.astype(int)] = of_columns, totals
        return table

    born = by_slot(chain.stage, stages_of_totals, HELD).astype(int)
    series = by_slot(times.series, _TOTAL, ABSENT).astype(int)
    order = by_slot(times.order, stages_of_totals, 0.0)
    code, row, row_stage, channel, origin = _gathered(transcription, chain, sums, born)

    # An operand is the result of an earlier line of its row, a variable, or a constant.
    made, keys = row * len(values) + code[:, op.OUT], row[:, None] * len(values) + code[:, 1:3]
    maker = np.searchsorted(made, keys).clip(max=len(made) - 1)
    is_result, reader = made[maker] == keys, np.broadcast_to(row_stage[row, None], keys.shape)
    is_variable = ~is_result & (born[code[:, 1:3]] != HELD)
    is_constant = ~is_result & ~is_variable
    read_until = born.copy()
    np.maximum.at(read_until, code[:, 1:3][is_variable], reader[is_variable])
    if np.any(read_until // chain.cells != born // chain.cells):
        raise Declined("a term of the model reads several units")
    is_final = (by_slot(1 * times.is_carried, 0, 0) > 0) & ((born + 1) % chain.cells == 0)
    is_final = _is_last_of_series(is_final & (born >= 0), series, order)
    is_final[slots.astype(int)] = np.isfinite(of_totals[1])
    read_until += is_final
    if (read_until - born).sum() > _MOST_STATES * stages:
        raise Declined("the model has no small state that advances through time")

    # A variable has a copy in each stage from its own to the last that reads it.
    (live,) = (born != HELD).nonzero()
    copies = (read_until - born + ~is_final)[live]
    slot = live.repeat(copies)
    stage = born[slot] + np.arange(len(slot)) - (copies.cumsum() - copies).repeat(copies)
    rank = np.lexsort((slot, -order[slot], series[slot], stage))
    first_copy, number = np.zeros(len(values), int), np.argsort(rank)
    first_copy[live], slot, stage = copies.cumsum() - copies, slot[rank], stage[rank]

    def variable(of_slot: Ints, in_stage: Ints) -> Ints:
        return number[first_copy[of_slot] + in_stage - born[of_slot]]

    constants, constant = np.unique(
        (reader * len(values) + code[:, 1:3])[is_constant], return_inverse=True
    )
    operands = transcription.leaves + len(slot) + len(constants) + maker
    operands[is_variable] = transcription.leaves + variable(
        code[:, 1:3][is_variable], reader[is_variable]
    )
    operands[is_constant] = transcription.leaves + len(slot) + constant
    code[:, 1:3] = operands
    code[:, op.OUT] = transcription.leaves + len(slot) + len(constants) + np.arange(len(code))

    (leaving,) = (stage < read_until[slot]).nonzero()
    axis = _axes(stage[leaving], series[slot[leaving]], chain.cells)
    if axis.max(initial=0) >= _MOST_STATES:
        raise Declined("the model has no small state that advances through time")
    incoming, outgoing = np.full((2, stages, axis.max(initial=0) + 1), ABSENT)
    outgoing[stage[leaving], axis] = leaving
    axis, leaving = axis[~is_final[slot[leaving]]], leaving[~is_final[slot[leaving]]]
    incoming[stage[leaving] + 1, axis] = variable(slot[leaving], stage[leaving] + 1)

    controls = variable(chain.controls + 1, np.arange(stages)[:, None])
    is_own = stage == born[slot]
    is_own[controls] = False
    each = row_stage[row], row_stage, stage, constants // len(values)
    loaded = np.full((stages, max(map(len, sums.loaded))), ABSENT)
    for own, places in zip(loaded, sums.loaded, strict=True):
        own[: len(places)] = places
    is_new, widths = origin < 0, transcription.upper - transcription.lower
    scale = np.where(widths > 0, np.minimum(widths, 4 * transcription.sizes), transcription.sizes)
    return Cut(
        starts=np.column_stack([np.searchsorted(own, np.arange(stages + 1)) for own in each]),
        code=code.astype(np.int32),
        row_starts=np.searchsorted(row, np.arange(len(row_stage) + 1)),
        leaves=values[: transcription.leaves],
        constants=values[constants % len(values)],
        row_lower=np.where(is_new, 0.0, np.append(transcription.row_lower, 0.0)[origin.clip(0)]),
        row_upper=np.where(is_new, 0.0, np.append(transcription.row_upper, 0.0)[origin.clip(0)]),
        tolerance=np.append(transcription.tolerance, 0.0)[np.where(is_new, ~origin, origin)],
        channel=channel,
        column=np.where(slot <= len(reference), slot - 1, ABSENT),
        guess=values[slot],
        lower=by_slot(transcription.lower, of_totals[0], 0.0)[slot],
        upper=by_slot(transcription.upper, of_totals[1], 0.0)[slot],
        scale=by_slot(scale, of_totals[2], 0.0)[slot],
        is_own=is_own,
        controls=controls,
        incoming=incoming,
        outgoing=outgoing,
        loaded=loaded,
        offsets=np.array(sums.offsets),
    )


def _gathered(
    transcription: Transcription, chain: Chain, sums: _Sums, born: Ints
) -> tuple[Ints, Ints, Ints, Ints, Ints]:
    """The lines that vary, in the order of the stages, with the row of each; and each row's stage,
    channel and origin. The origin of a new row is complemented."""
    reads = transcription.pattern[:-1].tocoo()
    latest = np.full(len(transcription.row_lower), HELD)
    np.maximum.at(latest, reads.row, chain.stage[reads.col])
    is_kept = (latest != HELD) & ~chain.is_sum & np.isfinite(transcription.row_upper)
    is_kept[chain.shared] = False
    (kept,) = is_kept.nonzero()
    new = np.array([line for row in sums.rows for line in row.lines], np.int32).reshape(-1, 4)
    code = np.vstack([transcription.tape.instructions(kept), new])
    lengths = np.append(
        np.diff(transcription.tape.starts)[kept], [len(row.lines) for row in sums.rows]
    )
    stage, channel, origin = np.array([row[:3] for row in sums.rows], int).reshape(-1, 3).T
    stage = np.append(latest[kept], stage)

    flags = np.where(born != HELD, DEPENDS, 0)
    trace_dependence(code, 0, len(code), flags)
    is_needed = flags[code[:, op.OUT]] != 0
    for call in np.flatnonzero(is_needed & (code[:, op.OPCODE] >= op.CALL)):
        is_needed[call - (code[call, op.OUT] - code[call, op.A]) : call] = True
    order = np.argsort(stage, kind="stable")
    row = np.argsort(order).repeat(lengths.astype(int))[is_needed]
    lines = np.argsort(row, kind="stable")
    return (
        code[is_needed][lines].astype(np.int64),
        row[lines],
        stage[order],
        np.append(np.full(len(kept), CONSTRAINT), channel)[order],
        np.append(kept, ~origin)[order],
    )


def _is_last_of_series(is_candidate: Bools, series: Ints, order: Floats) -> Bools:
    (slots,) = is_candidate.nonzero()
    slots = slots[np.argsort(-order[slots], kind="stable")]
    is_last = np.zeros(len(series), bool)
    is_last[slots[np.unique(series[slots], return_index=True)[1]]] = True
    return is_last


def _axes(stage: Ints, series: Ints, cells: int) -> Ints:
    """Of variables sorted by stage, series and age. An axis keeps its series and age throughout."""
    is_first = np.append(True, (np.diff(stage) != 0) | (np.diff(series) != 0))[: len(stage)]
    age = np.arange(len(stage)) - np.flatnonzero(is_first)[is_first.cumsum() - 1]
    kinds, kind = np.unique([stage // cells, series, age], axis=1, return_inverse=True)
    return (np.arange(kinds.shape[1]) - np.searchsorted(kinds[0], kinds[0]))[kind.ravel()]
