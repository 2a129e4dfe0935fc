"""A whole linear model by the recursion, one independent part after another."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.transcription import TerminationStatus
from ...runtime.clock import Clock
from ...runtime.compiled import Floats, Ints
from ...runtime.status import Stop
from ...runtime.tolerances import CLOSED_GAP
from ...subproblem import Limits
from ..settings import BUDGET
from ..structure.implied_integers import implied_integers
from ..structure.plant import Part, Plant, independent_parts, split
from ..structure.scalar import in_terms_of, scalar_of
from ..structure.stages import Infeasible, Unsuited
from .proof import Proof

Found = TypeVar("Found")


class Result(NamedTuple):
    """A proved `bound`, which is inf if nothing is feasible, and the best point that was found.

    `summary` describes the states for the log. `stop` is why the recursion was cut short, if it
    was.
    """

    bound: float
    summary: str = ""
    value: float = math.inf
    primal: Floats | None = None
    schedule: Ints | None = None
    stop: Stop | None = None
    work: float = 0.0


class Parts:
    """The independent parts of one model. The arguments are those of `solve_exactly`."""

    def __init__(
        self,
        plants: Iterable[Plant],
        schedules: Sequence[Ints],
        start: Ints | None,
        limits: Limits,
        clock: Clock,
    ) -> None:
        others = iter(plants)
        self.plant, self._others = next(others), others
        self._start, self._limits, self._clock = start, limits, clock
        self._of_column, self._of_row = independent_parts(self.plant.program, schedules)

    def solve(self, rel_gap: float | None) -> Result:
        """Raises `Unsuited`. A further call for a smaller gap keeps the structure and the plans."""
        clock = self._clock
        try:
            with clock.lenient():
                (parts, proofs), (primal, offset, bound) = self._proofs, self._unscheduled
                gap, own_offset = max(rel_gap or 0.0, CLOSED_GAP), offset * (len(parts) == 1)
                closings = [proof.closing(gap, rel_gap is not None, own_offset) for proof in proofs]
                for closing in closings:
                    next(closing, None)
        except Infeasible:
            return Result(math.inf)

        stop, summary = None, _summary(proofs)
        try:
            if clock.interrupted:
                clock.check()
            for part, proof, closing in zip(parts, proofs, closings, strict=True):
                for _ in closing:
                    pass
                if proof.best.bound == math.inf:
                    return Result(math.inf, summary)
                if self._start is not None and not clock.is_over:
                    proof.prefer(self._start[:, part.members])
        except Stop as error:
            stop = error
        plans, primal = [proof.best for proof in proofs], primal.copy()
        bound += sum(plan.bound for plan in plans)
        schedule = np.zeros((self.plant.cells, len(self.plant.controls)), np.int64)
        for part, plan in zip(parts, plans, strict=True):
            if plan.primal is None or plan.schedule is None:
                return Result(bound, summary, stop=stop)
            primal[part.columns], schedule[:, part.members] = plan.primal, plan.schedule
        value, work = offset + sum(plan.value for plan in plans), sum(plan.work for plan in plans)
        return Result(bound, summary, value, primal, schedule, stop, work)

    @cached_property
    def _proofs(self) -> tuple[list[Part], list[Proof]]:
        return _first_suited(partial(self._proofs_of, plant) for plant in self._plants())

    def _plants(self) -> Iterator[Plant]:
        yield self.plant
        yield from (p for p in self._others if not np.array_equal(p.cell_of, self.plant.cell_of))

    def _proofs_of(self, plant: Plant) -> tuple[list[Part], list[Proof]]:
        parts, proofs, count = [], [], self._of_column.max() + 1
        limits = self._limits._replace(memory=self._limits.memory / math.sqrt(count))
        for part in split(plant, self._of_column, self._of_row):
            try:
                proofs.append(_first_suited(_attempts(part.plant, limits, self._clock)))
            except Unsuited as refusal:
                refusal.rows = tuple(part.rows[list(refusal.rows)].tolist())
                raise
            parts.append(part)
        return parts, proofs

    @cached_property
    def _unscheduled(self) -> tuple[Floats, float, float]:
        """HiGHS solves the columns that no schedule affects: their point, value and bound."""
        program, columns, rows = self.plant.program, self._of_column < 0, self._of_row < 0
        primal = np.zeros(len(columns))
        if not (columns.any() or rows.any()):
            return primal, program.offset, program.offset
        rest = program.restricted(np.flatnonzero(columns), np.flatnonzero(rows), primal)
        found = Highs(rest, self._clock).branch(Effort(CLOSED_GAP, BUDGET))
        if found.termination is TerminationStatus.INFEASIBLE:
            raise Infeasible
        if found.primal is None or found.termination is TerminationStatus.UNBOUNDED:
            raise Unsuited("the variables that no schedule affects have no optimum")
        primal[columns] = found.primal
        return primal, program.offset + found.objective, program.offset + found.bound


def _first_suited(attempts: Iterable[Callable[[], Found]]) -> Found:
    """Return the result of the first attempt that does not raise `Unsuited`.

    If all do, raise the first refusal, which is about the model as the user wrote it.
    """
    refusals = []
    for attempt in attempts:
        try:
            return attempt()
        except Unsuited as refusal:
            refusals.append(refusal)
            if refusal.is_final:
                break
    raise refusals[0]


def _attempts(plant: Plant, limits: Limits, clock: Clock) -> Iterator[Callable[[], Proof]]:
    """Try the plant as it is, then with a scalar split off; then both with implied integers."""
    for reading in _readings(plant):
        clock.check()
        yield partial(Proof, reading, None, limits, clock)
        clock.check()
        if (scalar := scalar_of(reading)) is not None:
            yield partial(Proof, reading, scalar, limits, clock)
            if (tied := in_terms_of(reading, scalar.column)) and (scalar := scalar_of(tied)):
                yield partial(Proof, tied, scalar, limits, clock)


def _readings(plant: Plant) -> Iterable[Plant]:
    """The plant, and the same with its implied integers declared, if it has any."""
    yield plant
    program = plant.program
    is_implied = implied_integers(program) & (program.lower < program.upper)
    if is_implied.any():
        assert program.scales is not None
        scales = program.scales[0], np.where(is_implied, 1.0, program.scales[1])
        is_integer = program.is_integer | is_implied
        yield plant._replace(program=program._replace(is_integer=is_integer, scales=scales))


def _summary(proofs: list[Proof]) -> str:
    stores = sum(proof.structure.has_store for proof in proofs)
    states = max(proof.structure.states for proof in proofs)
    scalars = sum(proof.has_scalar for proof in proofs)
    facts = [f"{len(proofs)} independent parts"] * (len(proofs) > 1)
    facts += [f"up to {states} discrete state{'s' * (states != 1)}"]
    facts += [f"{stores or 'no'} store{'s' * (stores > 1)}"]
    facts += [f"{scalars} number{'s' * (scalars > 1)} across the horizon"] * (scalars > 0)
    return ", ".join(facts)
