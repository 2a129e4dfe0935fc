"""The program cut into one stage per cell, so that many partial schedules can advance together.

An instruction belongs to the stage of the latest cell that it depends on. The *state* after a stage
is the slots that later stages still read. The sums that make up the objective are no part of it:
their terms are weighted and counted as soon as they are known.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..runtime.compiled import Bools, Floats, Ints
from ..runtime.lean import in_place, inner
from ..tape import opcodes as op
from .program import FIRST, SIZE, START, STOP, UNKNOWN, Program
from .sweeps import Inequalities

NO_BLOCK = -1
CODE, STATE, TERMS, CONSTRAINTS = range(4)
# A state this large, on average, is a model whose cells are coupled in some other way than by time.
_LARGEST_STATE = 64


class Stages(NamedTuple):
    """Four lists in the order of their stages; row k of `starts` is where stage k begins in each.

    The slots are numbered anew: slot s was ``origin[s]``, and held ``constants[s]``.

    Attributes
    ----------
    code, blocks
        A line with an entry in `blocks` stands for that whole implicit block.
    terms, weights
        The slots that add up to the objective.
    constraints, prices, taken
        What a unit of violation costs (inf if it is no option), and each one's old place.
    unknowns, unknowns_from
        The slots that the blocks solve for, and where those of each line of `code` begin.
    registers
        The most slots that one stage touches.
    arrays
        The old slots, up to the last that a table's array fills.
    """

    starts: Ints
    code: Ints
    blocks: Ints
    state: Ints
    terms: Ints
    weights: Floats
    constraints: Inequalities
    prices: Floats
    taken: Ints
    controls: Ints
    origin: Ints
    constants: Floats
    unknowns: Ints
    unknowns_from: Ints
    registers: int
    arrays: Floats

    @property
    def widest_state(self) -> int:
        return int(np.diff(self.starts[:, STATE]).max())


class Part(NamedTuple):
    """The slots of some controls by cell, the constraints on them, and the prices of those."""

    controls: Ints
    constraints: Inequalities
    prices: Floats


class _Marks(NamedTuple):
    """The block of each line. For each slot: its stage or -1, its weight in the objective, and the
    last stage that reads it."""

    block_at: Ints
    stage: Ints
    weight: Floats
    read_until: Ints

    @classmethod
    def of(cls, program: Program, slots: int, objective: int | None) -> "_Marks":
        block_at, weight = np.full(len(program.code), NO_BLOCK), np.zeros(slots)
        _note_blocks(program, block_at)
        if objective is not None:
            weight[objective] = 1.0
        return cls(block_at, np.full(slots, -1), weight, np.full(slots, -1))

    def trace(
        self, program: Program, lines: Ints, values: Floats, controls: Ints, limited: Ints
    ) -> Bools:
        """Mark what `lines` make of `controls`, and return which of them must run."""
        self.stage[controls] = np.arange(len(controls))[:, None]
        _assign_stages(program, lines, self.block_at, self.stage)
        self.read_until[limited] = self.stage[limited]
        is_kept = np.zeros(len(lines), bool)
        _trace_back(program, lines, values, *self, is_kept)
        return is_kept


def cut_into_stages(
    program: Program,
    values: Floats,
    controls: Ints,
    objective: int | None,
    constraints: Inequalities,
    prices: Floats,
) -> Stages | None:
    """What depends on the slots `controls`; all else keeps its `values`, from a simulation.

    None if the model has Python callbacks, or no small state that advances through time.
    """
    if np.any(program.code[:, op.OPCODE] >= op.CALL):
        return None
    marks, lines = _Marks.of(program, len(values), objective), np.arange(len(program.code))
    part = Part(controls, constraints, prices)
    return _cut(program, lines, np.arange(len(values)), values, part, marks)


def cut_each_into_stages(
    program: Program, values: Floats, objective: int | None, parts: Sequence[Part]
) -> Iterator[Stages | None]:
    """`cut_into_stages` for each of the `parts`, which visits only the lines that the part reaches.

    A sum over all parts would be reached by each. So one pass for all comes first: it hands the
    weights of the objective down to the terms, and leaves out the sums that no part needs.
    """
    if np.any(program.code[:, op.OPCODE] >= op.CALL):
        yield from [None] * len(parts)
        return
    marks, code = _Marks.of(program, len(values), objective), program.code
    controls = np.hstack([part.controls for part in parts])
    limited = np.concatenate([part.constraints.slot for part in parts])
    is_kept = marks.trace(program, np.arange(len(code)), values, controls, limited)
    needed = np.flatnonzero(is_kept | (marks.block_at != NO_BLOCK))
    operands = code[needed, op.A : op.OUT].ravel()
    readers = needed[np.argsort(operands, kind="stable") // 2]
    readers_from = np.append(0, np.cumsum(np.bincount(operands, minlength=len(values))))
    marks.stage[:] = marks.read_until[:] = -1
    weights, is_reached = marks.weight.copy(), np.zeros(len(code), bool)
    found = np.empty(len(code), np.int64)
    for part in parts:
        sources = part.controls.astype(np.int64).ravel()
        count = _reach(program, marks.block_at, readers, readers_from, sources, is_reached, found)
        lines = np.sort(found[:count])
        slots = np.union1d(code[lines, op.A :], sources)
        yield _cut(program, lines, slots, values, part, marks)
        marks.stage[slots] = marks.read_until[slots] = -1
        marks.weight[slots], is_reached[lines] = weights[slots], False


def _cut(
    program: Program, lines: Ints, slots: Ints, values: Floats, part: Part, marks: _Marks
) -> Stages | None:
    """`lines` and `slots`, in order, include all that depend on the part's controls."""
    (controls, constraints, prices), (block_at, stage, weight, read_until) = part, marks
    arrays = values[: _end_of_arrays(program.code[lines], values)]
    lines = lines[marks.trace(program, lines, values, controls, constraints.slot)]
    cells, varying = len(controls), slots[stage[slots] >= 0]
    lifetime = (read_until[varying] - stage[varying]).clip(0)
    if lifetime.sum() > _LARGEST_STATE * cells:
        return None

    state = np.repeat(varying, lifetime)
    age = np.arange(len(state)) - np.repeat(np.cumsum(lifetime) - lifetime, lifetime)
    terms = varying[weight[varying] != 0]
    taken: Ints = np.flatnonzero(stage[constraints.slot] >= 0)
    times = [stage[program.code[lines, op.OUT]], stage[state] + age]
    times += [stage[terms], stage[constraints.slot[taken]]]
    starts = np.column_stack([np.searchsorted(np.sort(t), np.arange(cells + 1)) for t in times])
    lines, state, terms, taken = (
        each[np.argsort(time, kind="stable")]
        for each, time in zip((lines, state, terms, taken), times, strict=True)
    )
    code, blocks, constraints = program.code[lines], block_at[lines], constraints.take(taken)
    first, size = np.zeros((2, len(lines)), np.int64)
    is_block = blocks != NO_BLOCK
    first[is_block], size[is_block] = program.blocks[blocks[is_block]][:, [FIRST, SIZE]].T
    unknowns_from = np.append(0, np.cumsum(size))
    rows = np.repeat(first - unknowns_from[:-1], size) + np.arange(unknowns_from[-1])
    unknowns = program.rows[rows, UNKNOWN]
    used = [code[:, op.A :], state, terms, constraints.slot, controls, unknowns]
    origin = np.unique(np.concatenate([each.ravel() for each in used]))
    code[:, op.A :], state, new_terms, limited, controls, unknowns = map(origin.searchsorted, used)
    per_stage = np.diff(starts, axis=0) @ [3, 2, 1, 1] + np.diff(starts[:, STATE]).max()
    per_stage += np.bincount(stage[origin[unknowns]], minlength=cells)
    return Stages(
        starts=starts,
        code=code,
        blocks=blocks,
        state=state,
        terms=new_terms,
        weights=weight[terms],
        constraints=constraints._replace(slot=limited),
        prices=prices[taken],
        taken=taken,
        controls=controls,
        origin=origin,
        constants=values[origin],
        unknowns=unknowns,
        unknowns_from=unknowns_from,
        registers=int(per_stage.max()) + controls.shape[1],
        arrays=arrays,
    )


def _end_of_arrays(code: Ints, values: Floats) -> int:
    firsts = values[code[np.isin(code[:, op.OPCODE], (op.PIECE, op.FETCH)), op.B]].astype(np.int64)
    return int(np.max(firsts + values[firsts - 1], initial=0))


@in_place
def _note_blocks(program: Program, block_at: Ints) -> None:
    for block in range(len(program.blocks)):
        first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
        for line in range(program.rows[first, START], program.rows[first + size - 1, STOP]):
            block_at[line] = block


@in_place
def _reach(
    program: Program,
    block_at: Ints,
    readers: Ints,
    readers_from: Ints,
    sources: Ints,
    is_reached: Bools,
    found: Ints,
) -> int:
    """List in `found` the lines that depend on the slots `sources`, and return how many."""
    count, visited, search = 0, 0, (program, block_at, readers, readers_from, is_reached, found)
    for slot in sources:
        count = _add_readers(search, slot, count)
    while visited < count:
        line, visited = found[visited], visited + 1
        count = _add_readers(search, program.code[line, op.OUT], count)
        if block_at[line] != NO_BLOCK:
            first, size = (
                program.blocks[block_at[line], FIRST],
                program.blocks[block_at[line], SIZE],
            )
            for row in range(first, first + size * (line == program.rows[first, START])):
                count = _add_readers(search, program.rows[row, UNKNOWN], count)
    return count


@inner
def _add_readers(
    search: tuple[Program, Ints, Ints, Ints, Bools, Ints], slot: int, count: int
) -> int:
    """A block is added whole."""
    program, block_at, readers, readers_from, is_reached, found = search
    for entry in range(readers_from[slot], readers_from[slot + 1]):
        start = readers[entry]
        if is_reached[start]:
            continue
        block, stop = block_at[start], start + 1
        if block != NO_BLOCK:
            first, size = program.blocks[block, FIRST], program.blocks[block, SIZE]
            start, stop = program.rows[first, START], program.rows[first + size - 1, STOP]
        for line in range(start, stop):
            is_reached[line], found[count] = True, line
            count += 1
    return count


@in_place
def _assign_stages(program: Program, lines: Ints, block_at: Ints, stage: Ints) -> None:
    """Complete `stage`, which has the controls. `lines` has all of a block, or none of it."""
    code, rows, place = program.code, program.rows, 0
    while place < len(lines):
        start = lines[place]
        block, stop, latest = block_at[start], start + 1, -1
        while block != NO_BLOCK and stop < len(code) and block_at[stop] == block:
            stop += 1
        for line in range(start, stop):
            latest = max(latest, stage[code[line, op.A]], stage[code[line, op.B]])
        for line in range(start, stop):
            stage[code[line, op.OUT]] = latest
        if block != NO_BLOCK:
            first = program.blocks[block, FIRST]
            for row in range(first, first + program.blocks[block, SIZE]):
                stage[rows[row, UNKNOWN]] = latest
        place += stop - start


@in_place
def _trace_back(
    program: Program,
    lines: Ints,
    values: Floats,
    block_at: Ints,
    stage: Ints,
    weight: Floats,
    read_until: Ints,
    is_kept: Bools,
) -> None:
    """Move `weight` back through sums, and mark those of the `lines` that must run."""
    code = program.code
    for place in range(len(lines) - 1, -1, -1):
        line = lines[place]
        opcode, a, b, out = code[line, 0], code[line, 1], code[line, 2], code[line, 3]
        block, share = block_at[line], weight[out]
        if stage[out] < 0:
            continue
        if block != NO_BLOCK:
            is_kept[place] = line == program.rows[program.blocks[block, FIRST], START]
        elif read_until[out] >= 0:
            is_kept[place] = True
        elif share == 0:
            continue
        else:
            weight[out] = 0.0
            if opcode == op.ADD or opcode == op.SUB or opcode == op.COPY:
                weight[a] += share
                weight[b] += -share if opcode == op.SUB else share
            elif opcode == op.NEG:
                weight[a] -= share
            elif opcode == op.MUL and min(stage[a], stage[b]) < 0:
                weight[a if stage[b] < 0 else b] += share * values[b if stage[b] < 0 else a]
            elif opcode == op.DIV and stage[b] < 0:
                weight[a] += share / values[b]
            else:
                weight[out], is_kept[place] = share, True
        if is_kept[place] or block != NO_BLOCK:
            read_until[a] = max(read_until[a], stage[out])
            read_until[b] = max(read_until[b], stage[out])
