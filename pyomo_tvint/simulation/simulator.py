"""The reduced problem: a `problem.model.Model` that holds arrays and no Pyomo objects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..errors import DivergenceError
from ..problem.model import LevelCosts, LinearCosts, Model
from ..runtime.clock import one_by_one
from ..runtime.compiled import Floats, Ints
from ..tape import opcodes as op
from ..tape.callbacks import Callback, Callbacks
from ..tape.interpreter import forward
from ..tape.level_costs import SecantCosts
from .functions import CALLBACK_WORK, CALLBACK_WORK_PER_ARGUMENT
from .newton import Workspace
from .program import Program
from .sweeps import Inequalities, differentiate, simulate, simulate_batch

_HUGE = 1e7  # dividing by a rounding error gives 1e16 times an ordinary value
_RELIABLE = 1e-3  # with fewer than three right digits, a value cannot rank schedules


class CellConstraints(NamedTuple):
    """Constraints on the controls of one cell each, with the instructions that evaluate them."""

    code: Ints
    rows: Inequalities
    cells: Ints
    origins: Ints


@dataclass
class Simulator(Model):
    """`initial` holds the parameters, and `controls` the slots of the values, by cell.

    `free` are the columns of the transcription that no equation determines, and `origins` the
    places of the constraints among its multipliers. `diagnose`
    names the culprit of a failed simulation; it needs the model, and is not pickled.
    """

    program: Program
    callbacks: list[Callback]
    initial: Floats
    hints: Floats
    controls: Ints
    states: slice
    free: Ints
    objective: int
    constraints: Inequalities
    constraint_families: Ints
    origins: Ints
    cell_constraints: CellConstraints
    secants: SecantCosts
    diagnose: Callable[[Floats, int], str] | None
    _simulated: Floats | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self.has_cell_constraints = len(self.cell_constraints.cells) > 0
        self.work = self._explicit_work

    def __getstate__(self) -> dict[str, Any]:
        local = {"_callbacks", "_work", "_adjoint"}
        state = {name: value for name, value in vars(self).items() if name not in local}
        return state | {"diagnose": None, "_simulated": None}

    @cached_property
    def _callbacks(self) -> Callbacks:
        return Callbacks(self.callbacks)

    @cached_property
    def _work(self) -> Workspace:
        return Workspace.create(
            self.program, self.initial.copy(), self.hints, self._callbacks.handle
        )

    @cached_property
    def _adjoint(self) -> Floats:
        return np.zeros(len(self.initial))

    @cached_property
    def _explicit_work(self) -> float:
        code = self.program.code
        calls = code[code[:, op.OPCODE] >= op.CALL]
        arguments = np.sum(calls[:, op.OUT] - calls[:, op.A])
        python = CALLBACK_WORK * len(calls) + CALLBACK_WORK_PER_ARGUMENT * arguments
        return float(len(code) + len(self.constraint_families) + python)

    @cached_property
    def _places(self) -> tuple[int, int, int, int]:
        return int(self.controls[0, 0]), self.states.start, self.states.stop, self.objective

    def evaluate(self, batch: Floats) -> tuple[Floats, Floats]:
        if self.callbacks and len(batch) > 1:  # the user's functions may take any time
            smooths, excesses = zip(*map(self.evaluate, one_by_one(batch[:, None])), strict=True)
            return np.concatenate(smooths), np.concatenate(excesses)
        flat = batch.reshape(len(batch), self.controls.size)
        self._simulated, self._work.effort[:] = None, 0.0
        limits = self.constraints, self.cell_constraints.rows
        smooth, excess, least = simulate_batch(
            self.program, self._work, flat, self._places, *limits
        )
        if len(batch):
            self._simulated = batch[-1]
            self.work = self._explicit_work + self._work.effort[0] / len(batch)
        if least < -_HUGE:
            for member in np.flatnonzero(smooth < -_HUGE):
                smooth[member] = np.inf if self._is_artefact(batch[member]) else smooth[member]
        return smooth, excess

    def _is_artefact(self, values: Floats) -> bool:
        """Whether F is within its own rounding error, as after a division by a cancelled sum."""
        self.failed_block(values)
        self._simulated = values
        try:
            self.gradient(values)
        except DivergenceError:
            return True
        error = np.finfo(float).eps * np.nansum(np.abs(self._adjoint * self._work.values))
        return error > _RELIABLE * abs(self._work.values[self.objective])

    def slots_at(self, values: Floats) -> Floats:
        """Every slot of the simulation at `values`, until the next one."""
        if self._simulated is None or np.count_nonzero(self._simulated != values):
            self.evaluate(values[None])
        return self._work.values

    def gradient(self, values: Floats, weights: Floats | None = None) -> Floats:
        """The partial derivatives of ``F + weights @ c``, in the shape of `values`."""
        self.slots_at(values)
        adjoint = self._adjoint
        adjoint.fill(0.0)
        adjoint[self.objective] = 1.0
        if weights is not None:
            np.add.at(adjoint, self.constraints.slot, weights * self.constraints.sign)
        differentiate(self.program, self._work, adjoint)
        gradient = adjoint.take(self.controls)
        if np.count_nonzero(np.isfinite(gradient)) < gradient.size:
            raise DivergenceError(
                "The gradient of the objective overflows, so the discretized dynamics are "
                "unstable. Use more finite elements or an implicit scheme, or shorten the horizon."
            )
        return gradient

    def level_costs(self, values: Floats, weights: Floats | None) -> LevelCosts:
        gradient = self.gradient(values, weights)
        if self.secants.is_affine:
            return LinearCosts(values, gradient)
        return self.secants.level_costs(self._work.values, self._adjoint, self._callbacks.handle)

    def cell_violation(self, values: Floats, columns: slice | Ints, modes: Floats) -> Floats:
        table, trial = np.empty((len(modes), len(values))), np.array(values, float)
        for total, mode in zip(table, modes, strict=True):
            trial[:, columns] = mode
            total[:] = np.bincount(self.cell_constraints.cells, self.cell_excess(trial), len(trial))
        return table.T

    def cell_excess(self, values: Floats) -> Floats:
        """By how much `values` break each of the `cell_constraints`; 1 where it is undefined."""
        code, slots = self.cell_constraints.code, self.initial.copy()
        slots[self.controls] = values
        forward(code, 0, len(code), slots, self._callbacks.handle)
        excess = self.cell_constraints.rows.excess(slots)
        return np.where(excess == excess, excess, 1.0).clip(0)

    def multipliers(self, dual: Floats) -> Floats:
        """Those of the constraints, from those of the transcription."""
        return np.maximum(0.0, self.constraints.sign * dual[self.origins])

    def dual(self, multipliers: Floats, size: int) -> Floats:
        """The other way round, with zero for the equations."""
        return np.bincount(self.origins, self.constraints.sign * multipliers, size).astype(float)

    def sensitivity(self, primal: Floats, weights: Floats) -> Floats:
        """The derivative of ``weights @ columns`` by each column, through the equations."""
        adjoint = np.zeros(len(self.initial))
        adjoint[1 : len(weights) + 1] = weights
        differentiate(self.program, self.workspace_at(primal), adjoint)
        return adjoint[1 : len(weights) + 1]

    def workspace_at(self, primal: Floats) -> Workspace:
        """A simulation of its own, with the controls and the free variables of `primal`."""
        slots = self.initial.copy()
        slots[1 : self.states.start] = primal[: self.states.start - 1]
        slots[self.free + 1] = primal[self.free]
        work = Workspace.create(self.program, slots, self.hints, self._callbacks.handle)
        simulate(self.program, work)
        return work

    def failed_block(self, values: Floats) -> int:
        """The first block that Newton's method fails on, or -1."""
        self._simulated = None
        self._work.values[:] = self.initial
        self._work.values[self.controls] = values
        return simulate(self.program, self._work)

    def explain_failure(self, values: Floats) -> str:
        if self.diagnose is None:
            return "The simulation fails at this start."
        block = self.failed_block(values)
        return self.diagnose(self._work.values, block)
