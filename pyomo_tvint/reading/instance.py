"""A Pyomo model as the methods see it: problems on arrays, and their starts."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
from pyomo.common.gc_manager import PauseGC
from pyomo.core.base.block import BlockData

from ..continuous.cell_problems import CellProblems
from ..continuous.transcription import Transcription
from ..continuous.value_function import ValueFunction
from ..errors import ModelError
from ..methods.equation_problem import EquationProblem
from ..modelling.block import TVControlData, controls_of
from ..modelling.cells import cells_of, each_point
from ..problem.control import Control
from ..problem.grid import Grid
from ..problem.lowering import Signal
from ..problem.model import Model
from ..runtime.compiled import Floats, Ints
from ..runtime.status import Stop
from ..simulation.functions import ArrayFunction
from ..simulation.simulator import Simulator
from ..tape.callbacks import Callbacks
from ..tape.interpreter import forward
from .answer import Violation, violations_of
from .data import Data, Tolerances
from .dependence import regular
from .diagnosis import Neutral, check_stencils, discrete_in_nonlinear, lifted_rows
from .equations import Equations
from .horizon import find_horizon
from .linear_model import LinearModel
from .locator import Locator
from .piecewise import as_declared
from .ports import control_of, found_port, found_start, port_of, start_of, with_signals
from .reduced import ReducedModel
from .reduction import Reduction
from .survey import Survey, survey
from .transcribed import leeway_of, multipliers_at, transcribe, widened, with_leeway
from .units import Units, may_have_rules

_SAMPLED_LEVELS = (0, 0.5, 1)  # as shares of the way from the lowest to the highest


def read_model(model: Any, tolerances: Tolerances) -> "Instance | LinearModel":
    if has_blocks(model):
        return Instance(model, tolerances)
    with PauseGC():
        equations = Equations.of(survey(model, []))
        if len(equations.nonlinear_rows) == 0:
            return LinearModel(equations, tolerances)
    return Instance(model, tolerances, equations)


def has_blocks(model: Any) -> bool:
    """Inactive ones count, and so does what is no concrete model: `controls_of` refuses both."""
    return not is_concrete(model) or any(
        isinstance(block, TVControlData) for block in model.block_data_objects()
    )


def is_concrete(model: Any) -> bool:
    return isinstance(model, BlockData) and model.parent_component().is_constructed()


class _Cache:
    """Holds the equations between solves. A cloned or pickled model gets an empty one."""

    equations: Equations | None = None
    with_rules: Equations | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Cache, ()


def _equations_of(
    found: Survey, known: Equations | None, signals: Sequence[list[Signal]] = ()
) -> Equations:
    """The `known` ones if they still describe the model. Its ports keep their `signals`."""
    if (
        known is None
        or not known.describes(found)
        or known.layout.signals[: len(signals)] != [*signals]
    ):
        return Equations.of(found, signals)
    known.survey = found
    return known


class Instance:
    """A model with today's data. It has one problem for each grid that its controls use.

    `start` and every other list of schedules has one entry per problem. If the model
    `has_decisions`, its F is the value of an optimization, and otherwise a simulation.
    """

    def __init__(
        self, model: Any, tolerances: Tolerances, equations: Equations | None = None
    ) -> None:
        """The `equations` of a model without a block may have been read already."""
        with PauseGC():  # or the collector would walk the whole model again and again
            if has_blocks(model):
                self._read_blocks(model, tolerances)
            else:
                self._read_plain(equations or Equations.of(survey(model, [])), tolerances)
            if len(self.equations.nonlinear_rows):
                self._take_units()
            self._reduce()

    def _read_blocks(self, model: Any, tolerances: Tolerances) -> None:
        self.blocks = controls_of(model)
        self.cells = [cells_of(block.time) for block in self.blocks]
        ports = [
            port_of(block, cells) for block, cells in zip(self.blocks, self.cells, strict=True)
        ]
        controls = [control_of(port) for port in ports]
        paths = [start_of(port, cells) for port, cells in zip(ports, self.cells, strict=True)]
        self._cache = cache = self.blocks[0].__dict__.setdefault("_cache", _Cache())
        cache.equations = _equations_of(survey(model, ports), cache.equations)
        self._take(cache.equations, tolerances)
        self.declared = controls  # with their rules as keywords, which a graph may replace
        controls, self._paths = with_signals(self.equations, controls, paths)
        self.controls = self._with_weights(controls)
        self._frames = [ports[timeline.ports[0]] for timeline in self.timelines]

    def _read_plain(self, equations: Equations, tolerances: Tolerances) -> None:
        if (horizon := find_horizon(equations)) is None or len(equations.nonlinear_rows) == 0:
            raise ModelError(
                "The model has no active TVControl"
                + (
                    ", which this function needs in a linear model. "
                    if horizon
                    else ", and no integer variable that is indexed by time. "
                )
                + "Declare the control with TVControl(time=..., levels=..., beta=...)."
            )
        self.blocks, self.cells, self.controls, self._paths = [], [], [], []
        self.declared = []
        self._cache, self._frames = _Cache(), [found_port(horizon.time)]
        equations.locate = Locator([horizon.time])
        self._take(equations, tolerances)

    def _take(self, equations: Equations, tolerances: Tolerances) -> None:
        self.equations, self.data = equations, Data(equations, tolerances)
        self.sign, self.timelines = equations.survey.sign, equations.layout.timelines

    def take_rows_as_rules(self, schedules: list[Ints]) -> list[Ints]:
        """Of a linear model, before a search; return the `schedules` in terms of the new controls.

        The recursion reads the rows itself. So does HiGHS, which leads where there are decisions.
        """
        if not self._frames or self.has_decisions:
            return schedules
        self._paths = self.paths(schedules)
        with PauseGC():
            if not self._take_units():
                return schedules
            del self.has_decisions
            self._reduce()
        return self.start

    def _take_units(self) -> bool:
        """Read the model again, with the units as controls and without the rows that are rules."""
        frames, self._frames = self._frames, []
        if not (frames and may_have_rules(self.data)):
            return False
        transcription = transcribe(self.data, self._control_bounds(), lifted_rows(self.data))
        if not (units := list(Units(self.data, transcription, self.controls, frames))):
            return False
        first, is_rule = self.equations, np.zeros(len(self.equations.rows), bool)
        ports = first.survey.ports.copy()
        for index, port, control, rows in units:
            if index is None:
                index = len(ports)
                ports.append(port)
                self.controls.append(control)
                self._paths.append(found_start(port, control))
                self.cells.append(cells_of(port.time) if self.blocks else each_point(port.time))
            ports[index], self.controls[index], is_rule[rows] = port, control, True
            self._paths[index] = control.completed(self._paths[index][None])[0]
        rules = {id(row.constraint): row.constraint for row in compress(first.rows, is_rule)}
        for row in compress(first.rows, ~is_rule):  # a range is a rule with both sides or neither
            rules.pop(id(row.constraint), None)
        constraints = [each for each in first.survey.constraints if id(each) not in rules]
        found = replace(first.survey, ports=ports, constraints=constraints, rules=[*rules.values()])
        self._cache.with_rules = _equations_of(found, self._cache.with_rules, first.layout.signals)
        self._take(self._cache.with_rules, self.data.tolerances)
        return True

    def _reduce(self) -> None:
        equations, paths = self.equations, self._paths
        if not self.controls:
            raise discrete_in_nonlinear(equations, self._discrete())
        reduction = equations.kept.get_or_build("reduction", lambda: Reduction(equations))
        exact = transcribe(self.data, self._control_bounds(), lifted_rows(self.data))
        self.reduction, self.leeway = regular(reduction, exact), leeway_of(exact, self.data)
        self.transcription = with_leeway(exact, self.reduction, self.data, self.leeway)
        self.start = [np.column_stack([paths[port] for port in t.ports]) for t in self.timelines]
        self.reduced = ReducedModel(self.reduction, self.data, self.leeway, has_decisions=False)
        self._is_open = self._is_discrete() or self._is_free()

    @cached_property
    def has_decisions(self) -> bool:
        return self._is_open or self._is_singular()

    def decide_spare_points(self) -> None:
        """From now on the free variables at the ends of the horizon are decisions too."""
        self.has_decisions = True

    def use_tolerances(self) -> None:
        """From now on a schedule may use up the tolerances, where it had to be exact."""
        is_soft = np.full(len(self.equations.rows), self.has_decisions)
        is_soft[self.reduction.side] = self.reduction.side_cell == 0
        is_soft |= ~self.equations.is_equality[:-1]
        self.transcription = widened(self.transcription, self.data, self.leeway, is_soft)

    def _with_weights(self, controls: list[Control]) -> list[Control]:
        """The weight that counts is the one in the objective, which may be a multiple of beta."""
        objective, weighted = self.equations.survey.objective.name, []
        self._weights = self.data.penalty_weights()
        fix = "Add it to" if self.sign > 0 else "Subtract it from"
        facts = controls, self._weights.tolist(), self.equations.is_penalized
        for control, weights, present in zip(*facts, strict=True):
            costs = control.switch_cost
            is_owed = np.array([control.beta > 0, costs is not None and costs.any()])
            if np.any(is_owed & ~present):
                raise ModelError(
                    f"{control.name}.penalty is missing from the objective {objective}. "
                    f"{fix} the objective, or set beta=0 and give no switch_cost."
                )
            if wrong := [weight for weight in weights if not 0 <= weight < np.inf]:
                raise ModelError(
                    f"{control.name}.penalty enters the objective {objective} with the wrong sign "
                    f"or a weight that is NaN or infinite ({self.sign * wrong[0]:g} per switch). "
                    f"{fix} the objective."
                )
            if costs is not None:
                control = replace(control, switch_cost=weights[1] * costs)
            weighted.append(replace(control, beta=weights[0]))
        return weighted

    def _is_discrete(self) -> bool:
        culprits = self._discrete()
        if culprits and len(self.equations.nonlinear_rows):
            raise discrete_in_nonlinear(self.equations, culprits)
        return bool(culprits)

    def _discrete(self) -> list[Any]:
        """The integers and the special ordered sets that are no part of a control."""
        sets = [ordered for ordered, _, _ in self.equations.survey.ordered_sets]
        return [*compress(self.data.variables, self.data.is_integer), *sets]

    def _is_free(self) -> bool:
        bounds = self.data.bounds[: len(self.equations.layout.variables)]
        if len(self.reduction.decisions(np.isfinite(bounds).sum(axis=1) > 0)) == 0:
            return False
        check_stencils(self.equations)
        return True

    def _is_singular(self) -> bool:
        """Whether the equalities are enough in number, and still leave variables open.

        So it is if a level switches an equation off, or if Newton's method fails on every schedule.
        """
        return self._has_switched_equations or (
            len(self.reduction.program.blocks) > 0
            and all(
                _probe(self.simulator(0, schedules)).failed_block(self.values(schedules)[0]) >= 0
                for schedules in [self.start, *map(self._constant, _SAMPLED_LEVELS)]
            )
        )

    @cached_property
    def _has_switched_equations(self) -> bool:
        if len(self.equations.nonlinear_rows) == 0:
            return False
        lowest, highest = (self._leaves(self._constant(share)) for share in (0, 1))
        is_switched_off = any(map(self._switches_off, [self.data.slots, lowest, highest]))
        return is_switched_off or (
            len(self.reduction.program.blocks) > 0 and _swaps_equations(self.transcription)
        )

    def _constant(self, share: float) -> list[Ints]:
        """The schedules that keep each control at `share` of the way through its levels."""
        levels = np.array([round(share * (len(control.levels) - 1)) for control in self.controls])
        return [np.tile(levels[line.ports], (len(line.slots), 1)) for line in self.timelines]

    def _switches_off(self, leaves: Floats) -> bool:
        """Whether an equation of the simulation holds for any values of the unknowns."""
        equations, random = self.equations, np.random.default_rng(0)
        slots, unknowns = self.data.padded(equations.tape.slots), equations.layout.unknowns
        slots[: len(leaves)] = leaves
        slots[unknowns] = random.uniform(0.3, 0.7, len(slots[unknowns]))
        callbacks = Callbacks([Neutral() for _ in equations.callbacks])
        forward(equations.tape.code, 0, len(equations.tape.code), slots, callbacks.handle)
        return bool(np.any(slots[equations.results[self.reduction.ordering.rows]] == 0))

    def describe_decisions(self) -> str:
        """So that a forgotten equation or initial value shows in the log."""
        if not self.has_decisions:
            return ""
        free = [self.data.variables[column] for column in self.reduction.causal.free.tolist()]
        families: dict[str, list[Any]] = {}
        for variable in as_declared(free, self.equations.survey):
            families.setdefault(variable.parent_component().local_name, []).append(variable)
        said = [
            own[0].name if len(own) == 1 else f"{name} ({len(own)})"
            for name, own in families.items()
        ]
        return ", ".join(said) or "those of the equations that a level switches off"

    def sizes(self) -> dict[str, int]:
        survey = self.equations.survey
        controls = sum(len(port.members) for port in survey.ports)
        variables = len(self.equations.layout.variables) + controls
        return {"variables": variables, "constraints": len(survey.constraints) + len(survey.rules)}

    def paths(self, schedules: Sequence[Ints]) -> list[Ints]:
        """The level indices of each control."""
        by_port = {
            port: path
            for timeline, schedule in zip(self.timelines, schedules, strict=True)
            for port, path in zip(timeline.ports, schedule.T, strict=True)
        }
        return [by_port[port] for port in range(len(self.controls))]

    def variation(self, schedules: Sequence[Ints]) -> float:
        return sum(map(Control.variation, self.controls, self.paths(schedules)))

    def values(self, schedules: Sequence[Ints]) -> list[Floats]:
        paths = self.paths(schedules)
        return [
            np.hstack([self.controls[port].levels[paths[port]] for port in t.ports], dtype=float)
            for t in self.timelines
        ]

    def _leaves(self, schedules: Sequence[Ints]) -> Floats:
        """The penalties stay zero, so that the objective's slot holds F."""
        leaves = self.data.slots.copy()
        for timeline, values in zip(self.timelines, self.values(schedules), strict=True):
            leaves[timeline.slots] = values
        return leaves

    def simulator(self, index: int, schedules: Sequence[Ints]) -> Simulator:
        return self.reduced.simulator(index, self._leaves(schedules))

    def slots(self, schedules: Sequence[Ints], primal: Floats | None = None) -> Floats:
        """Every slot as it would be loaded into the model: at `primal`, or by a simulation."""
        if primal is not None:
            return self.transcription.slots_at(primal)
        values = self.values(schedules)[0]
        return self.reduced.settled(lambda: self.simulator(0, schedules).slots_at(values))

    def simulated(self, schedules: Sequence[Ints], slots: Floats) -> Floats:
        """With the decisions in `slots`, and the states that the equations give for them."""
        reduced = ReducedModel(self.reduction.causal, self.data, self.leeway, True)
        primal = slots[1 : len(self.transcription.lower) + 1]
        values = reduced.simulator(0, self._leaves(schedules)).workspace_at(primal).values
        return self.transcription.slots_at(values[1 : len(primal) + 1])

    def multipliers(self, slots: Floats) -> Floats | None:
        """Of a simulation, if an end condition settles a free time or a cyclic level in it."""
        if self.reduction.causal is self.reduction:
            return None
        return multipliers_at(self.transcription, self.reduction, slots)

    def violations(self, slots: Floats) -> list[Violation]:
        return violations_of(self.reduced, slots, self.rounding(slots), self.has_decisions)

    def rounding(self, slots: Floats) -> Floats:
        """The error that the terms of each row have at `slots`."""
        transcription = self.transcription
        if len(self.reduction.side) == 0 and not self.has_decisions:
            return np.zeros(len(transcription.row_lower))
        return transcription.rounding_at(slots[1 : len(transcription.lower) + 1])

    def _control_bounds(self) -> Floats:
        bounds = np.empty((self.equations.layout.controls.stop - 1, 2))
        for timeline in self.timelines:
            ranges = [_range(self.controls[port], len(timeline.slots)) for port in timeline.ports]
            bounds[timeline.slots - 1] = np.concatenate(ranges, axis=1)
        return bounds

    def problem(self, index: int, schedules: Sequence[Ints]) -> EquationProblem:
        """The problem of one grid's controls, the others keeping to `schedules`."""
        timeline, leaves = self.timelines[index], self._leaves(schedules)
        transcription = self.transcription.holding(
            leaves[self.equations.layout.controls], timeline.slots - 1
        )
        controls, columns = [self.controls[port] for port in timeline.ports], timeline.slots - 1
        reduction, cells = self.reduction.causal, None
        causal = simulator = self.reduced.simulator(index, leaves)
        if self.has_decisions or reduction is not self.reduction:
            causal = ReducedModel(reduction, self.data, self.leeway, True).simulator(index, leaves)
        if not transcription.is_linear and (self.has_decisions or len(causal.origins)):
            transcription = transcription.sized_by(_samples(transcription, _probe(causal)))
        if self.has_decisions and not transcription.is_linear and len(transcription.row_lower):
            cells = CellProblems.of(
                transcription,
                columns,
                [control.levels for control in controls],
                reduction.roles,
                self._has_switched_equations,
            )
        model: Model = simulator
        if self.has_decisions:
            model = ValueFunction(
                transcription, columns, cells, self.equations.secants[index], causal
            )
        pairs = enumerate(zip(self.controls, self.paths(schedules), strict=True))
        others = sum(
            c.switching_cost(path) for port, (c, path) in pairs if port not in timeline.ports
        )
        grid, times = Grid.from_edges(timeline.edges), partial(self.reduction.column_times, index)
        return EquationProblem(model, controls, grid, transcription, causal, others, times)


def _swaps_equations(transcription: Transcription) -> bool:
    """Whether a level puts ``flow == 0`` in the place of another equation, such as a pump's curve.

    A simulation would follow the root of the level before, which says nothing about this one.
    """
    transcription = replace(transcription, callbacks=[Neutral() for _ in transcription.callbacks])
    point = transcription.guess + transcription.sizes * np.random.default_rng(0).uniform(
        0.01, 0.02, len(transcription.lower)
    )
    jacobians = []
    for levels in transcription.lower, transcription.upper:
        point[: transcription.controls] = levels[: transcription.controls]
        jacobians.append(
            transcription.jacobian(point)[:-1, transcription.controls :][
                np.isfinite(transcription.row_lower)
            ]
        )
        jacobians[-1].eliminate_zeros()
    for one, other in jacobians, jacobians[::-1]:
        is_shut = (one.getnnz(axis=1) == 1) & (other.getnnz(axis=1) > 1)
        if (one - other)[is_shut].multiply(one[is_shut] != 0).count_nonzero():
            return True
    return False


def _probe(simulator: Simulator) -> Simulator:
    """For schedules that may break the rules, which a user's `functional` never has to see."""
    callbacks = [Neutral() if isinstance(c, ArrayFunction) else c for c in simulator.callbacks]
    return replace(simulator, callbacks=callbacks)


def _samples(transcription: Transcription, causal: Simulator) -> Floats:
    """Simulations with constant controls."""
    points = np.tile(transcription.guess, (len(_SAMPLED_LEVELS), 1))
    levels = (
        transcription.lower[: transcription.controls],
        transcription.upper[: transcription.controls],
    )
    with suppress(Stop):  # the sizes do not matter once the time is over
        for point, share in zip(points, _SAMPLED_LEVELS, strict=True):
            point[: transcription.controls] = levels[0] + share * (levels[1] - levels[0])
            point[:] = causal.workspace_at(point).values[1 : len(point) + 1]
    return points


def _range(control: Control, cells: int) -> Floats:
    """The least and the greatest value of each component in each cell."""
    levels = np.broadcast_to(control.levels.astype(float), (cells, *control.levels.shape))
    lowest, highest = control.levels.min(axis=0), control.levels.max(axis=0)
    if control.allowed is None:
        return np.broadcast_to(np.stack([lowest, highest], axis=1), (cells, len(lowest), 2))
    allowed = (control.allowed | ~control.allowed.any(axis=1, keepdims=True))[:, :, None]
    ends = (
        np.where(allowed, levels, highest).min(axis=1),
        np.where(allowed, levels, lowest).max(axis=1),
    )
    return np.stack(ends, axis=2)
