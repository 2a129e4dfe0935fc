"""Choosing the labels that go on: the best in each box of the state.

Which label wins a comparison is as good as random, so these loops select rather than branch. Their
indices are unsigned, which spares a test for negative ones.
"""

import numpy as np

from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.hash_tables import HASH_MULTIPLIER
from ...runtime.lean import allocating, inner
from ...simulation.lanes import COST, VIOLATION
from .stage_model import StageModel

_SPARSEST = 8  # keys for each label; up to this, a table of them all is quicker than hashing


@allocating
def thin(
    model: StageModel,
    first: int,
    axes: int,
    states: Floats,
    figures: Floats,
    memory: Ints,
    modes: Ints,
    resolution: float,
    width: int,
    kept_share: float,
) -> tuple[Ints, float]:
    """The extensions worth keeping, and the next cell's `resolution`.

    That is the number of boxes across the spread of a state; it adapts so that about
    ``width / kept_share`` labels lead a box. A box has a leader for each level and state of the
    rules, unless switching from its very best label is cheaper.
    """
    alive = _least_violating(figures[VIOLATION, : len(modes)], width)
    score, position, varies = _located(model, first, axes, states, figures[COST], alive)
    room = width / kept_share
    while True:
        keys, span = _boxes(position, varies, resolution)
        rivals: Ints = np.arange(len(alive))
        if not model.has_memory:
            rivals = _worth_their_mode(model.jump, modes, alive, keys, span, score)
        rivals = _leading(rivals, alive, memory, keys, span, score)
        if len(rivals) <= (room if kept_share == 1 else 1.3 * room) or resolution < 1:
            break
        resolution *= 0.85
    resolution = min(resolution * (1.05 if len(rivals) < 0.85 * room else 0.98), 1e6)

    worst, count = np.inf, 0
    if len(rivals) > width:
        scores = np.empty(len(rivals))
        for index in range(len(rivals)):
            scores[index] = score[np.uint64(rivals[index])]
        worst = _kth_least(scores, width - 1)
    for rival in rivals:
        rivals[np.uint64(count)] = alive[np.uint64(rival)]
        count += score[np.uint64(rival)] <= worst
    return rivals[: min(count, width)], resolution


@allocating
def _least_violating(violation: Floats, width: int) -> Ints:
    """The feasible labels. If there is none, the better half, or the search would turn greedy."""
    alive, count, tolerated = np.empty(len(violation), np.int64), 0, 0.0
    for attempt in range(2):
        for new in range(len(violation)):
            alive[np.uint64(count)] = new
            count += violation[new] <= tolerated
        if count or attempt or len(violation) == 0:
            break
        tolerated = min(_kth_least(violation.copy(), min(len(violation) // 2, 2 * width)), 1e300)
    return alive[:count]


@allocating
def _located(
    model: StageModel, first: int, axes: int, states: Floats, cost: Floats, alive: Ints
) -> tuple[Floats, Floats, Bools]:
    """Each label's cost with that to go, its position from 0 to 1, and which axes vary."""
    score, position = np.empty(len(alive)), np.empty((axes, len(alive)))
    varies = np.zeros(axes, np.bool_)
    for index in range(len(alive)):
        score[index] = cost[np.uint64(alive[index])]
    for axis in range(axes):
        low, high = np.inf, -np.inf
        slope, curvature = model.costates[first + axis], model.curvatures[first + axis]
        centre = model.stages.constants[model.stages.state[first + axis]]
        for index in range(len(alive)):
            value = position[axis, index] = states[axis, np.uint64(alive[index])]
            score[index] += (slope + curvature * (value - centre)) * (value - centre)
            low, high = value if value < low else low, value if value > high else high
        if high - low > 1e-9 * max(abs(low), abs(high)):
            varies[axis], scale = True, 1 / (high - low)
            for index in range(len(alive)):
                position[axis, index] = (position[axis, index] - low) * scale
    return score, position, varies


@allocating
def _boxes(position: Floats, varies: Bools, resolution: float) -> tuple[Ints, float]:
    """The number of each label's box, and how many there are. Too large a number wraps around."""
    keys, span = np.zeros(position.shape[1], np.int64), 1.0
    for axis in range(len(varies)):
        if varies[axis]:
            radix = int(resolution) + 2 | 1
            span *= radix
            for index in range(len(keys)):
                keys[index] = keys[index] * radix + int(position[axis, index] * resolution)
    return keys, span


@allocating
def _worth_their_mode(
    jump: Floats, modes: Ints, alive: Ints, keys: Ints, span: float, score: Floats
) -> Ints:
    """The labels that lead their box, or trail its leader by less than a switch."""
    rivals, count = _leaders(keys, span, score), 0
    for index in range(len(keys)):
        best = np.uint64(rivals[index])
        before, mode = modes[np.uint64(alive[best])], modes[np.uint64(alive[index])]
        switch = jump[np.uint64(before), np.uint64(mode)]
        rivals[np.uint64(count)] = index
        count += (np.uint64(index) == best) | (score[index] < score[best] + switch)
    return rivals[:count]


@allocating
def _leading(
    rivals: Ints, alive: Ints, memory: Ints, keys: Ints, span: float, score: Floats
) -> Ints:
    """Those of `rivals` that are the best with their key and their `memory`."""
    finer, scores, count = np.empty(len(rivals), np.int64), np.empty(len(rivals)), 0
    remembered = np.empty(len(rivals), np.int64)
    for index in range(len(rivals)):
        finer[index], scores[index] = (
            keys[np.uint64(rivals[index])],
            score[np.uint64(rivals[index])],
        )
    for control in range(memory.shape[1]):
        largest = 0
        for index in range(len(rivals)):
            remembered[index] = memory[np.uint64(alive[np.uint64(rivals[index])]), control]
            largest = max(largest, remembered[index])
        radix = largest + 1 | 1
        span *= radix
        for index in range(len(rivals)):
            finer[index] = finer[index] * radix + remembered[index]
    leaders = _leaders(finer, span, scores)
    for index in range(len(rivals)):
        rivals[np.uint64(count)] = rivals[index]
        count += leaders[index] == index
    return rivals[:count]


@allocating
def _leaders(keys: Ints, span: float, score: Floats) -> Ints:
    """For each label, the first with the least score among those with its key, of `span` keys."""
    places, size = (
        (keys, int(span)) if span <= _SPARSEST * len(keys) else (_firsts(keys), len(keys))
    )
    least, leader = np.empty(size), np.empty(size + 1, np.int32)
    for index in range(len(keys)):
        least[np.uint64(places[index])] = np.inf
        leader[np.uint64(places[index])] = index  # in case that its score is NaN
    for index in range(len(keys)):
        known = least[np.uint64(places[index])]
        least[np.uint64(places[index])] = score[index] if score[index] < known else known
    for step in range(len(keys)):
        index = len(keys) - 1 - step
        place = places[np.uint64(index)]
        is_least = score[np.uint64(index)] == least[np.uint64(place)]
        leader[np.uint64(size + is_least * (place - size))] = index
    leaders = np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        leaders[index] = leader[np.uint64(places[index])]
    return leaders


@allocating
def _firsts(keys: Ints) -> Ints:
    """For each key, the first index that has it."""
    bits = 2
    while 1 << bits < 4 * len(keys):
        bits += 1
    table, mask = np.zeros(1 << bits, np.int32), (1 << bits) - 1
    firsts = np.empty(len(keys), np.int64)
    for index in range(len(keys)):
        place = (keys[index] * HASH_MULTIPLIER) >> (64 - bits) & mask
        while True:
            entry = table[np.uint64(place)]
            entry += (entry == 0) * (index + 1)
            if keys[np.uint64(entry - 1)] == keys[index]:
                break
            place = (place + 1) & mask
        table[np.uint64(place)], firsts[index] = entry, entry - 1
    return firsts


@inner
def _kth_least(values: Floats, k: int) -> float:
    """By Hoare's selection, in place. Numba's own takes seconds to compile."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[(low + high) // 2], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = (low, right) if k <= right else (left, high) if k >= left else (k, k)
    return values[k]
