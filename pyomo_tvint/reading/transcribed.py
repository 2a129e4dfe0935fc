"""The equations with today's data as a `Transcription`, and whether a solve needs one."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.sparse.linalg import splu

from ..continuous.linear_program import LinearProgram
from ..continuous.transcription import EXACT, Names, OrderedSet, Transcription
from ..runtime.compiled import Bools, Floats, Ints
from ..runtime.tolerances import ROUNDING
from .data import Data, Leeway
from .diagnosis import Neutral
from .equations import Equations
from .reduction import Reduction

_SOLVER_TOLERANCE = 1e-6  # HiGHS and IPOPT may use this much of a tolerance themselves
_SMALL, _TINY = 1e-3, 1e-9  # sizes between which a tight tolerance shrinks with its row
_USABLE = 0.999  # of a tolerance; the rest is for the errors of a solve
_INFINITY = 1e20  # as HiGHS and IPOPT write it; they can do arithmetic with this one
_WILD = 1e15  # a larger guess is left over from a divergence


def transcribe(data: Data, control_bounds: Floats, lifted: Ints) -> Transcription:
    """With exact rows; `with_leeway` adds the tolerances. The `lifted` rows have no limit."""
    equations, layout = data.equations, data.equations.layout
    lower, upper = np.vstack([control_bounds, data.bounds[: len(layout.variables)]]).T.copy()
    upper = np.maximum(lower, upper)  # IPOPT refuses bounds that cross by a rounding error
    is_equality = equations.is_equality[:-1]
    room = np.zeros(len(is_equality))
    room[lifted] = np.inf
    slots = np.nan_to_num(data.padded(equations.tape.slots), posinf=_INFINITY, neginf=-_INFINITY)
    slots[layout.unknowns] = _completed(data.guesses, *data.bounds[: len(layout.variables)].T)
    slot_of = (
        dict(zip(map(id, data.variables), equations.variable_slots().tolist(), strict=True))
        if equations.survey.ordered_sets
        else {}
    )
    for port, places in (
        zip(equations.survey.ports, layout.port_slots, strict=True) if slot_of else ()
    ):
        slot_of.update(zip(map(id, port.members), places.tolist(), strict=True))
    is_linear = len(equations.nonlinear_rows) == 0
    transcription = Transcription(
        tape=equations.tape,
        callbacks=data.fresh_callbacks(),
        slots=slots,
        parameters=slice(layout.variations.start, layout.inputs.stop),
        leaves=layout.size,
        controls=len(control_bounds),
        lower=lower,
        upper=upper,
        row_lower=np.where(is_equality, -room, -np.inf),
        row_upper=room,
        tolerance=np.zeros(len(room)),
        is_integer=np.append(np.zeros(len(control_bounds), bool), data.is_integer),
        ordered_sets=[
            OrderedSet(ordered.name, kind, np.array([slot_of[id(member)] for member in members]))
            for ordered, kind, members in equations.survey.ordered_sets
        ],
        is_linear=is_linear,
        families=equations.families,
        sizes=np.ones(len(lower)),
        names=Names(lambda row: equations.component(row).name, partial(_column_name, equations)),
        kept=equations.kept,
        linear_tables=layout.linear_tables,
    )
    if not is_linear:
        return transcription
    program = LinearProgram.as_written(transcription)
    if not np.isfinite(program.matrix.data).all() or np.isnan(program.row_upper).any():
        return transcription  # it is refused where its rows are first needed
    row, column = program.scales_with(transcription.controls)
    return replace(transcription, sizes=column, row_sizes=1 / row)


def leeway_of(transcription: Transcription, data: Data) -> Leeway:
    """A number of 1e10 cannot be right to 1e-8, and beside one of 1e-8 that says nothing."""
    tolerances, own = data.tolerances, slice(len(data.equations.layout.variables))
    in_bounds = ROUNDING * np.nan_to_num(np.abs(data.bounds), posinf=0.0)
    if transcription.row_sizes is None:
        # Before a solve, only the constant of a linear row tells its size.
        rows, columns = np.ones(len(transcription.row_lower)), np.ones(len(data.bounds))
        silent = replace(transcription, callbacks=[Neutral() for _ in transcription.callbacks])
        in_rows = EXACT * np.abs(silent.rows_at(np.zeros(len(transcription.lower)))[:-1])
        in_rows[~np.isfinite(in_rows) | np.isinf(transcription.row_upper)] = 0.0
        in_rows[np.setdiff1d(data.equations.nonlinear_rows, len(in_rows))] = 0.0
    else:
        rows, columns = transcription.row_sizes, np.ones(len(data.bounds))
        columns[own] = transcription.sizes[transcription.controls :]
        in_rows = ROUNDING * rows
        in_bounds[own] += ROUNDING * columns[own, None]

    def shrunk(tolerance: float, sizes: Floats) -> Floats:
        shares = sizes.clip(_TINY, _SMALL) / _SMALL
        return tolerance * (shares if tolerance <= _SOLVER_TOLERANCE else np.ones(len(sizes)))

    return Leeway(
        shrunk(tolerances.inequality, rows) + in_rows,
        shrunk(tolerances.equality, rows) + in_rows,
        shrunk(tolerances.inequality, columns)[:, None] + in_bounds,
    )


def with_leeway(
    transcription: Transcription, reduction: Reduction, data: Data, leeway: Leeway
) -> Transcription:
    """Only an equality that determines no state is a target to get near."""
    is_equality, causal = data.equations.is_equality[:-1], reduction.causal
    room = np.zeros(len(is_equality))
    wide = max(0.0, data.tolerances.equality - 1.001 * _SOLVER_TOLERANCE)
    room[causal.side[causal.side_cell == 0]] = wide
    room *= is_equality
    return replace(
        transcription,
        row_lower=transcription.row_lower - room,
        row_upper=transcription.row_upper + room,
        tolerance=np.where(is_equality, leeway.equality - wide, leeway.inequality),
    )


def widened(
    transcription: Transcription, data: Data, leeway: Leeway, is_soft: Bools
) -> Transcription:
    """With nearly all of the tolerance as a part of the bounds, and of the rows that are soft."""
    is_equality = data.equations.is_equality[:-1]
    tolerance = np.where(is_equality, leeway.equality, leeway.inequality)
    room, beyond = _USABLE * tolerance * is_soft, np.zeros((len(transcription.lower), 2))
    beyond[transcription.controls :] = (
        _USABLE * leeway.bounds[: len(transcription.lower) - transcription.controls]
    )
    beyond[transcription.is_integer] = 0.0
    return replace(
        transcription,
        lower=transcription.lower - beyond[:, 0],
        upper=transcription.upper + beyond[:, 1],
        row_lower=np.minimum(transcription.row_lower, -room),
        row_upper=np.maximum(transcription.row_upper, room),
        tolerance=tolerance - room,
    )


def multipliers_at(
    transcription: Transcription, reduction: Reduction, slots: Floats
) -> Floats | None:
    """With the controls fixed nothing is free, so only the rows that determine a variable count."""
    rows, columns = reduction.ordering.rows, transcription.controls + reduction.ordering.columns
    jacobian = transcription.jacobian(slots[1 : len(transcription.lower) + 1])[:, columns]
    multipliers = np.zeros(len(transcription.row_lower))
    try:
        multipliers[rows] = splu(jacobian[rows].T.tocsc()).solve(-jacobian[-1].toarray().ravel())
    except RuntimeError:  # singular
        return None
    return multipliers if np.isfinite(multipliers).all() else None


def _completed(guesses: Floats, lower: Floats, upper: Floats) -> Floats:
    """Without a value a variable starts at 1, where logarithms and quotients are defined."""
    return np.where(np.abs(guesses) < _WILD, guesses, 1.0).clip(lower, upper)


def _column_name(equations: Equations, column: int) -> str:
    layout = equations.layout
    if column + 1 >= layout.unknowns.start:
        return layout.variables[column + 1 - layout.unknowns.start].name
    return equations.control_name(column + 1)
