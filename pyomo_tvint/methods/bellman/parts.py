"""A whole linear model by the recursion, one independent part after another."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import numpy as np

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import TerminationStatus
from ...runtime.clock import Clock
from ...runtime.compiled import Bools, Floats, Ints
from ...runtime.status import Stop
from ...subproblem import Limits
from ..structure.implied_integers import implied_integers
from ..structure.plant import Part, Plant, independent_parts, split
from ..structure.scalar import in_terms_of, scalar_of
from ..structure.stages import Infeasible, Unsuited
from .proof import CLOSED_GAP, Proof

Found = TypeVar("Found")

_ASIDE = Effort(CLOSED_GAP, work=1e10)  # for integers that have no part in any schedule


class Result(NamedTuple):
    """A proved `bound`, which is inf if nothing is feasible, and the best point that was found.

    `summary` says what the recursion worked on. `stop` is why it was cut short, if it was.
    """

    bound: float
    summary: str = ""
    value: float = math.inf
    primal: Floats | None = None
    schedule: Ints | None = None
    stop: Stop | None = None


def solve_parts(
    plant: Plant,
    others: Iterable[Plant],
    schedules: Sequence[Ints],
    start: Ints | None,
    rel_gap: float | None,
    limits: Limits,
    clock: Clock,
) -> Result:
    """Of `plant`, or else of the first of the `others` that suits. See `solve_exactly`."""
    of_column, of_row = independent_parts(plant.program, schedules)
    try:
        with clock.lenient():
            parts, proofs = _first_suited(
                partial(_proofs, each, of_column, of_row, limits, clock)
                for each in chain([plant], others)
            )
            primal, offset, bound = _aside(plant.program, of_column < 0, of_row < 0, clock)
            goal = max(rel_gap or 0.0, CLOSED_GAP), rel_gap is not None, offset * (len(parts) == 1)
            closings = [proof.closing(*goal) for proof in proofs]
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
            if start is not None and not clock.is_over:
                proof.prefer(start[:, part.members])
    except Stop as error:
        stop = error
    bound += sum(proof.best.bound for proof in proofs)
    schedule = np.zeros((len(plant.control_columns), len(plant.controls)), np.int64)
    for part, proof in zip(parts, proofs, strict=True):
        if proof.best.primal is None or proof.best.schedule is None:
            return Result(bound, summary, stop=stop)
        primal[part.columns], schedule[:, part.members] = proof.best.primal, proof.best.schedule
    value = offset + sum(proof.best.value for proof in proofs)
    return Result(bound, summary, value, primal, schedule, stop)


def _first_suited(attempts: Iterable[Callable[[], Found]]) -> Found:
    """If none suits, the first reason is the one that speaks of the model as it was written."""
    refusals = []
    for attempt in attempts:
        try:
            return attempt()
        except Unsuited as refusal:
            refusals.append(refusal)
            if refusal.is_final:
                break
    raise refusals[0]


def _proofs(
    plant: Plant, of_column: Ints, of_row: Ints, limits: Limits, clock: Clock
) -> tuple[list[Part], list[Proof]]:
    parts, proofs = [], []
    limits = limits._replace(memory=limits.memory / math.sqrt(of_column.max() + 1))
    for part in split(plant, of_column, of_row):
        try:
            proofs.append(_first_suited(_attempts(part.plant, limits, clock)))
        except Unsuited as refusal:
            refusal.rows = tuple(part.rows[list(refusal.rows)].tolist())
            raise
        parts.append(part)
    return parts, proofs


def _attempts(plant: Plant, limits: Limits, clock: Clock) -> Iterator[Callable[[], Proof]]:
    """The plant as it stands; with a scalar; and both again, with its implied integers."""
    for reading in _readings(plant):
        clock.check()
        yield partial(Proof, reading, None, limits, clock)
        clock.check()
        if (scalar := scalar_of(reading)) is not None:
            yield partial(Proof, reading, scalar, limits, clock)
            if (tied := in_terms_of(reading, scalar.column)) and (scalar := scalar_of(tied)):
                yield partial(Proof, tied, scalar, limits, clock)


def _readings(plant: Plant) -> Iterable[Plant]:
    yield plant
    program = plant.program
    is_implied = implied_integers(program) & (program.lower < program.upper)
    if is_implied.any():
        assert program.scales is not None
        scales = program.scales[0], np.where(is_implied, 1.0, program.scales[1])
        integer_program = program._replace(
            is_integer=program.is_integer | is_implied, scales=scales
        )
        yield plant._replace(program=integer_program)


def _aside(
    program: LinearProgram, columns: Bools, rows: Bools, clock: Clock
) -> tuple[Floats, float, float]:
    """HiGHS solves what no schedule reaches. Return the point, its value and a bound."""
    primal = np.zeros(len(columns))
    if not (columns.any() or rows.any()):
        return primal, program.offset, program.offset
    rest = program.restricted(np.flatnonzero(columns), np.flatnonzero(rows), primal)
    found = Highs(rest, clock).branch(_ASIDE)
    if found.termination is TerminationStatus.INFEASIBLE:
        raise Infeasible
    if found.primal is None or found.termination is TerminationStatus.UNBOUNDED:
        raise Unsuited("the variables that no schedule affects have no optimum")
    primal[columns] = found.primal
    return primal, program.offset + found.objective, program.offset + found.bound


def _summary(proofs: list[Proof]) -> str:
    stores = sum(proof.structure.has_store for proof in proofs)
    states = max(proof.structure.states for proof in proofs)
    scalars = sum(proof.has_scalar for proof in proofs)
    facts = [f"{len(proofs)} independent parts"] * (len(proofs) > 1)
    facts += [f"up to {states} discrete state{'s' * (states != 1)}"]
    facts += [f"{stores or 'no'} store{'s' * (stores > 1)}"]
    facts += [f"{scalars} number{'s' * (scalars > 1)} across the horizon"] * (scalars > 0)
    return ", ".join(facts)
