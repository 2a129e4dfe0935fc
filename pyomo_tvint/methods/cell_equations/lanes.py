"""Running the plan of a stage for many states and decisions at once, one in each *lane*."""

from typing import NamedTuple

import numpy as np

from ...runtime.compiled import Floats, Ints, kernel
from ...runtime.lean import inner
from ...simulation.registers import apply
from ...tape import callbacks
from ...tape import opcodes as op
from .cutting import ABSENT, CONSTANTS, ROWS, VARIABLES
from .plans import ADD, ANY, ASSIGN, BOUND, CHOOSE, HIGHEST, LOWEST, NEWTON, TEAR

LANES = 64
ENTRIES = 4  # the column of `Program.starts` after those of `Cut.starts`
VIOLATION, OUTPUTS = range(2)  # rows of the results; the channels and the state begin at `OUTPUTS`
_ITERATIONS, _HALVINGS = 40, 6
_SOLVED, _NEARLY_SOLVED = 1e-11, 1e-8  # of the scaled residual
_FAST = 0.02  # while the residual shrinks by this factor, the Jacobian is kept
_DIFFERENCE, _SINGULAR, BOUND_TOLERANCE = 1e-8, 1e-7, 1e-10  # all scaled
_BEST, _FAILURES, _IS_MOVING, _LOW, _HIGH = range(5)  # the rows of `Workspace.notes`
_LINE_LANES, _CALL_LANES = 25, 1e4  # what decoding a line and a callback cost, in lines of a lane


class Program(NamedTuple):
    """`code` works on registers: a stage's variables, its constants, and the results of one row.

    Attributes
    ----------
    plan, steps, step_starts
        The plan of each stage and mode, and the steps of all plans.
    slope, values, lower, upper
        By mode, as in `Switched`. Newton's method starts from the `values`, and updates them.
    least, most
        The bounds that are checked, by mode. Those that a state has in all modes are not.
    weight, scale
        What scales the excess of each row, and the usual range of each variable.
    """

    starts: Ints
    code: Ints
    row_starts: Ints
    constants: Floats
    row_lower: Floats
    row_upper: Floats
    tolerance: Floats
    channel: Ints
    incoming: Ints
    outgoing: Ints
    plan: Ints
    steps: Ints
    step_starts: Ints
    slope: Floats
    values: Floats
    lower: Floats
    upper: Floats
    least: Floats
    most: Floats
    weight: Floats
    scale: Floats


class Workspace(NamedTuple):
    """`scalars` and `line` are as in `Registers`. `effort` counts the lines run in all lanes.

    If it `scatters`, Newton's method starts elsewhere in each lane.
    """

    registers: Floats
    scalars: Floats
    line: Ints
    arguments: Floats
    handle: int
    scatters: bool
    effort: Floats
    notes: Floats
    residuals: Floats
    moves: Floats
    jacobian: Floats
    matrix: Floats

    @classmethod
    def of(cls, program: Program, leaves: Floats, handle: int) -> "Workspace":
        steps, code = program.steps, program.code
        tears = steps[steps[:, 0] == NEWTON, 3].max(initial=1)
        size = max(code[:, op.OUT].max(), np.diff(program.starts[:, VARIABLES]).max()) + 1
        return cls(
            registers=np.zeros((size, LANES)),
            scalars=np.append(np.empty(3), leaves[3:]),
            line=np.array([[0, 0, 1, 2]], np.int32),
            arguments=np.empty(size),
            handle=handle,
            scatters=False,
            effort=np.zeros(1),
            notes=np.empty((5, LANES)),
            residuals=np.empty((tears, LANES)),
            moves=np.empty((tears, LANES)),
            jacobian=np.empty((tears, tears, LANES)),
            matrix=np.empty((tears, tears + 1)),
        )


@kernel
def solve_lanes(
    program: Program,
    space: Workspace,
    stages: Ints,
    modes: Ints,
    states: Floats,
    shares: Floats,
    results: Floats,
    record: Floats,
) -> None:
    """Column k of `results`, which starts at zero, is for ``stages[k]`` in ``modes[k]``.

    It starts from column k of `states`, and each decision takes its share of its range. Unless
    `record` is empty, it gets the values of the variables.
    """
    registers, begin, loaded = space.registers, 0, -1
    while begin < len(modes):
        stage, mode, lanes = stages[begin], modes[begin], 1
        while lanes < min(LANES, len(modes) - begin):
            if stages[begin + lanes] != stage or modes[begin + lanes] != mode:
                break
            lanes += 1
        first = program.starts[stage, VARIABLES]
        count = program.starts[stage + 1, VARIABLES] - first
        for variable in range(count):
            _fill(registers, variable, program.values[mode, first + variable], lanes)
        if loaded != stage:
            constants = program.starts[stage, CONSTANTS]
            for index in range(program.starts[stage + 1, CONSTANTS] - constants):
                _fill(registers, count + index, program.constants[constants + index], LANES)
        for axis in range(len(states)):
            if program.incoming[stage, axis] != ABSENT:
                for lane in range(lanes):
                    registers[program.incoming[stage, axis] - first, lane] = states[
                        axis, begin + lane
                    ]

        _follow_plan(program, space, stage, mode, shares, results, begin, lanes)
        _read_results(program, registers, stage, mode, results, begin, lanes)
        _remember_solution(program, space, stage, mode, results[VIOLATION, begin : begin + lanes])
        for variable in range(count if len(record) else 0):
            record[first + variable] = registers[variable, 0]
        space.effort[0] += 2 * count * (lanes + _LINE_LANES)
        begin, loaded = begin + lanes, stage


@inner
def _fill(registers: Floats, register: int, value: float, lanes: int) -> None:
    for lane in range(lanes):
        registers[register, lane] = value


@inner
def _follow_plan(
    program: Program,
    space: Workspace,
    stage: int,
    mode: int,
    shares: Floats,
    results: Floats,
    begin: int,
    lanes: int,
) -> None:
    registers, notes, plan = space.registers, space.notes, program.plan[stage, mode]
    index, first = program.step_starts[plan], program.starts[stage, VARIABLES]
    _fill(notes, _LOW, -np.inf, lanes)
    _fill(notes, _HIGH, np.inf, lanes)
    while index < program.step_starts[plan + 1]:
        kind, variable, detail = (
            program.steps[index, 0],
            program.steps[index, 2],
            program.steps[index, 3],
        )
        row = program.starts[stage, ROWS] + program.steps[index, 1]
        if kind == NEWTON:
            _newton(program, space, stage, mode, index, lanes)
            for lane in range(lanes):
                if not notes[_BEST, lane] <= _NEARLY_SOLVED:
                    results[VIOLATION, begin + lane] += notes[_BEST, lane]
            index += program.steps[index, 1] + detail
        elif kind == ASSIGN:
            _assign(program, space, stage, mode, index, index + 1, lanes)
        elif kind == BOUND:
            _fill(registers, variable, 0.0, lanes)
            out = _run(program.code, program.row_starts, row, space, lanes)
            slope = program.slope[mode, program.starts[stage, ENTRIES] + detail]
            for lane in range(lanes):
                one = (program.row_lower[row] - registers[out, lane]) / slope
                other = (program.row_upper[row] - registers[out, lane]) / slope
                notes[_LOW, lane] = max(notes[_LOW, lane], min(one, other))
                notes[_HIGH, lane] = min(notes[_HIGH, lane], max(one, other))
        elif kind == CHOOSE:
            lower, upper = (
                program.lower[mode, first + variable],
                program.upper[mode, first + variable],
            )
            guess, scale = program.values[mode, first + variable], program.scale[first + variable]
            for lane in range(lanes):
                low = min(max(notes[_LOW, lane], lower), upper)
                high = max(min(notes[_HIGH, lane], upper), low)
                if low == -np.inf:
                    low = min(guess, high) - scale
                if high == np.inf:
                    high = max(guess, low) + scale
                share = 0.0 if detail == LOWEST else 1.0 if detail == HIGHEST else 0.5
                share = shares[detail, begin + lane] if detail >= 0 else share
                value = guess if detail == ANY else low + share * (high - low)
                registers[variable, lane] = min(max(value, low), high)
                notes[_LOW, lane], notes[_HIGH, lane] = -np.inf, np.inf
        elif kind == ADD:
            out = _run(program.code, program.row_starts, row, space, lanes)
            for lane in range(lanes):
                results[OUTPUTS + program.channel[row], begin + lane] += registers[out, lane]
        else:
            out = _run(program.code, program.row_starts, row, space, lanes)
            lower, upper = program.row_lower[row], program.row_upper[row]
            tolerance, weight = program.tolerance[row] / 2, program.weight[row]
            for lane in range(lanes):
                excess = max(registers[out, lane] - upper, lower - registers[out, lane])
                results[VIOLATION, begin + lane] += 0.0 if excess <= tolerance else weight * excess
        index += 1


@inner
def _read_results(
    program: Program,
    registers: Floats,
    stage: int,
    mode: int,
    results: Floats,
    begin: int,
    lanes: int,
) -> None:
    first, axes = program.starts[stage, VARIABLES], program.outgoing.shape[1]
    for variable in range(first, program.starts[stage + 1, VARIABLES]):
        lower, upper = program.least[mode, variable], program.most[mode, variable]
        weight = 1 / program.scale[variable]
        for lane in range(lanes if lower > -np.inf or upper < np.inf else 0):
            value = registers[variable - first, lane]
            excess = weight * max(value - upper, lower - value)
            results[VIOLATION, begin + lane] += 0.0 if excess <= BOUND_TOLERANCE else excess
    for axis in range(axes):
        if program.outgoing[stage, axis] != ABSENT:
            for lane in range(lanes):
                value = registers[program.outgoing[stage, axis] - first, lane]
                results[len(results) - axes + axis, begin + lane] = value


@inner
def _remember_solution(
    program: Program, space: Workspace, stage: int, mode: int, violations: Floats
) -> None:
    """Keep the solution of the least violating lane as the next start of Newton's method."""
    best, least, plan = 0, np.inf, program.plan[stage, mode]
    for lane in range(len(violations)):
        if violations[lane] < least:
            best, least = lane, violations[lane]
    if least == 0 or (space.scatters and least < np.inf):
        for index in range(program.step_starts[plan], program.step_starts[plan + 1]):
            if program.steps[index, 0] == TEAR:
                variable = program.steps[index, 2]
                value = space.registers[variable, best]
                program.values[mode, program.starts[stage, VARIABLES] + variable] = value


@inner
def _run(code: Ints, row_starts: Ints, row: int, space: Workspace, lanes: int) -> int:
    """Compute a row, and return the register that holds it."""
    registers, arguments, out = space.registers, space.arguments, 0
    for line in range(row_starts[row], row_starts[row + 1]):
        opcode, a, b, out = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        if opcode <= op.SUB:  # nearly all lines, and too short for a call
            for lane in range(np.uint64(lanes)):
                x, y = registers[np.uint32(a), lane], registers[np.uint32(b), lane]
                result = x + y if opcode == op.ADD else x * y if opcode == op.MUL else x - y
                registers[np.uint32(out), lane] = result
            continue
        if opcode < op.CALL:
            apply(opcode, registers, a, b, out, lanes, space.scalars, space.line)
            continue
        for lane in range(lanes):
            is_new = lane == 0
            for register in range(a, out):
                is_new |= arguments[register] != registers[register, lane]
                arguments[register] = registers[register, lane]
            if is_new:
                arguments[out] = callbacks.call(space.handle, opcode - op.CALL, arguments, a, out)
                space.effort[0] += _CALL_LANES
            registers[out, lane] = arguments[out]
    space.effort[0] += (row_starts[row + 1] - row_starts[row]) * (lanes + _LINE_LANES)
    return out


@inner
def _assign(
    program: Program, space: Workspace, stage: int, mode: int, start: int, stop: int, lanes: int
) -> None:
    registers = space.registers
    for index in range(start, stop):
        row, variable = (
            program.starts[stage, ROWS] + program.steps[index, 1],
            program.steps[index, 2],
        )
        factor = -1 / program.slope[mode, program.starts[stage, ENTRIES] + program.steps[index, 3]]
        _fill(registers, variable, 0.0, lanes)
        out = _run(program.code, program.row_starts, row, space, lanes)
        for lane in range(lanes):
            registers[variable, lane] = factor * registers[out, lane]


@inner
def _newton(
    program: Program, space: Workspace, stage: int, mode: int, index: int, lanes: int
) -> None:
    """Damped, with a Jacobian by differences. The notes get each lane's last residual."""
    registers, notes, moves, residuals = space.registers, space.notes, space.moves, space.residuals
    steps, first, rows = (
        program.steps,
        program.starts[stage, VARIABLES],
        program.starts[stage, ROWS],
    )
    tears, size = index + 1 + steps[index, 1], steps[index, 3]
    _fill(notes, _BEST, np.inf, lanes)
    _fill(notes, _FAILURES, 0.0, lanes)
    for tear in range(size):
        _fill(moves, tear, 0.0, lanes)
        variable = first + steps[tears + tear, 2]
        guess, scale = program.values[mode, variable], program.scale[variable]
        low = max(program.lower[mode, variable], guess - scale)
        high = min(program.upper[mode, variable], guess + scale)
        for lane in range(1, lanes if space.scatters else 0):
            share = (0.5 + (lane - 1) * np.sqrt(2.5 + index + tear)) % 1.0
            registers[variable - first, lane] = low + share * (high - low)
    for iteration in range(_ITERATIONS + 1):
        _assign(program, space, stage, mode, index + 1, tears, lanes)
        for tear in range(size):
            row = rows + steps[tears + tear, 1]
            out = _run(program.code, program.row_starts, row, space, lanes)
            for lane in range(lanes):
                residuals[tear, lane] = program.weight[row] * registers[out, lane]
        is_done, is_slow = True, iteration == 0
        for lane in range(lanes if iteration < _ITERATIONS else 0):
            norm, best, notes[_IS_MOVING, lane] = 0.0, notes[_BEST, lane], 0.0
            if best <= _SOLVED or notes[_FAILURES, lane] > _HALVINGS:
                continue
            for tear in range(size):
                norm += residuals[tear, lane] ** 2
            norm = np.sqrt(norm)
            if norm < best:
                notes[_BEST, lane], notes[_IS_MOVING, lane] = norm, norm > _SOLVED
                is_slow |= norm > _SOLVED and (norm > _FAST * best or notes[_FAILURES, lane] > 0)
                notes[_FAILURES, lane] *= norm > 0.9 * best
            else:
                notes[_FAILURES, lane] += 1 if best > _NEARLY_SOLVED else _HALVINGS + 1
                back = 1.0 if notes[_FAILURES, lane] > _HALVINGS else 0.7
                for tear in range(size):
                    registers[steps[tears + tear, 2], lane] -= back * moves[tear, lane]
                    moves[tear, lane] *= 1 - back
            is_done &= norm <= _SOLVED
        if is_done:
            break

        for tear in range(size if is_slow else 0):
            variable = steps[tears + tear, 2]
            difference = _DIFFERENCE * program.scale[first + variable]
            for lane in range(lanes):
                registers[variable, lane] += difference
            _assign(program, space, stage, mode, index + 1, tears, lanes)
            for other in range(size):
                row = rows + steps[tears + other, 1]
                out = _run(program.code, program.row_starts, row, space, lanes)
                for lane in range(lanes):
                    rise = program.weight[row] * registers[out, lane] - residuals[other, lane]
                    space.jacobian[other, tear, lane] = rise / _DIFFERENCE
            for lane in range(lanes):
                registers[variable, lane] -= difference
        for lane in range(lanes):
            if notes[_IS_MOVING, lane]:
                length = max(1.0, _eliminate(space.jacobian, residuals, lane, size, space.matrix))
                for tear in range(size):
                    variable = steps[tears + tear, 2]
                    move = -space.matrix[tear, size] * program.scale[first + variable] / length
                    moves[tear, lane] = move
                    registers[variable, lane] += move
        space.effort[0] += lanes * (40 + 2 * size**3)


@inner
def _eliminate(jacobian: Floats, residuals: Floats, lane: int, size: int, matrix: Floats) -> float:
    """Leave the solution in the last column of `matrix`, and return its largest entry.

    A variable without a pivot stays as it is, since a shut valve can make equations redundant.
    """
    for row in range(size):
        for column in range(size):
            matrix[row, column] = jacobian[row, column, lane]
        matrix[row, size] = residuals[row, lane]
    for column in range(size):
        pivot = column
        for row in range(column + 1, size):
            pivot = row if abs(matrix[row, column]) > abs(matrix[pivot, column]) else pivot
        for other in range(column, size + 1):
            matrix[column, other], matrix[pivot, other] = (
                matrix[pivot, other],
                matrix[column, other],
            )
        if not abs(matrix[column, column]) > _SINGULAR:
            matrix[column, column] = np.inf
        for row in range(column + 1, size):
            factor = matrix[row, column] / matrix[column, column]
            for other in range(column + 1, size + 1):
                matrix[row, other] -= factor * matrix[column, other]
    largest = 0.0
    for row in range(size - 1, -1, -1):
        for column in range(row + 1, size):
            matrix[row, size] -= matrix[row, column] * matrix[column, size]
        matrix[row, size] /= matrix[row, row]
        largest = max(largest, abs(matrix[row, size]))
    return largest
