"""What the states are worth to the rest of the horizon, along one trajectory."""

import numpy as np

from ...runtime.compiled import Floats, Ints, kernel
from ...simulation.implicit_lanes import Implicit
from ...simulation.lanes import COST, PRICED, advance
from ...simulation.registers import Registers
from ...simulation.stages import STATE, Stages
from .stage_model import StageModel

_STEP = 1e-6  # of a forward difference, relative


def with_costates(
    model: StageModel, implicit: Implicit | None, values: Floats, multipliers: Floats
) -> StageModel:
    """`model` with the costates of the trajectory on which the controls have these `values`."""
    costates = costates_of(model, implicit, values, multipliers)
    return model._replace(costates=costates, multipliers=multipliers)


def costates_of(
    model: StageModel, implicit: Implicit | None, values: Floats, multipliers: Floats
) -> Floats:
    """The slopes of the Lagrangian in each state. A slack is priced by its row's multiplier."""
    stages = model.stages._replace(prices=np.full(len(model.stages.prices), np.inf))
    reference, levels = stages.constants[stages.state], values[:, None].copy()
    costates = _costates(stages, implicit, Registers.of(stages), reference, levels, multipliers)
    return np.nan_to_num(costates, posinf=0, neginf=0)


def with_proximal_term(model: StageModel, families: Ints, weight: float) -> StageModel:
    """`model` with a cost to go of `weight` for a state a whole range away from the reference.

    Where the relaxation is singular the costates leave many labels tied, and most of those drift
    where no schedule can follow. `families` says which slots share their range.
    """
    stages = model.stages
    family = np.append(families, families.max() + 1)[
        np.minimum(stages.origin[stages.state] - 1, len(families))
    ]
    reference = np.nan_to_num(stages.constants[stages.state])
    low, high = np.full((2, family.max(initial=0) + 1), np.inf) * [[1], [-1]]
    np.minimum.at(low, family, reference)
    np.maximum.at(high, family, reference)
    spans = np.maximum(high - low, 1e-2 * np.maximum(-low, high))[family]
    return model._replace(curvatures=weight / np.where(spans > 0, spans, np.inf) ** 2)


@kernel
def _costates(
    stages: Stages,
    implicit: Implicit | None,
    registers: Registers,
    reference: Floats,
    values: Floats,
    multipliers: Floats,
) -> Floats:
    """The adjoint recursion, with each stage differentiated by lanes of disturbed states."""
    costates, widest = np.zeros(len(reference)), 0
    for cell in range(len(values)):
        widest = max(widest, stages.starts[cell + 1, STATE] - stages.starts[cell, STATE])
    states, following = np.empty((widest, widest + 1)), np.empty((widest, widest + 1))
    added, modes = np.empty((3, widest + 1)), np.empty(widest + 1, np.int64)
    for cell in range(len(values) - 1, 0, -1):
        first, middle, stop = stages.starts[cell - 1 : cell + 2, STATE]
        axes = middle - first
        for lane in range(axes + 1):
            modes[lane] = 0
            for axis in range(axes):
                states[axis, lane] = reference[first + axis]
            if lane < axes:
                states[lane, lane] += _STEP * (1 + abs(states[lane, lane]))
        advance(
            stages,
            implicit,
            registers,
            cell,
            states,
            np.arange(axes + 1),
            values,
            modes,
            multipliers,
            following,
            added,
        )
        for lane in range(axes):
            rise = added[COST, lane] - added[COST, axes] + added[PRICED, lane] - added[PRICED, axes]
            for axis in range(stop - middle):
                rise += costates[middle + axis] * (following[axis, lane] - following[axis, axes])
            costates[first + lane] = rise / (states[lane, lane] - states[lane, axes])
    return costates
