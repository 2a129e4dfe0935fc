"""The method that proves a bound for a convex model, by linear programs with ever more tangents.

The programs have the rules and the switching costs. Without their integers this is Kelley's
cutting-plane method (1960), and with them the outer approximation of Duran and Grossmann (1986).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...continuous.highs import Effort, Highs
from ...continuous.linear_program import LinearProgram
from ...continuous.transcription import Optimum, TerminationStatus
from ...runtime.compiled import Floats
from ..method import NO_EQUATIONS, Declined, Method
from ..mixed_integer import MixedInteger
from ..relaxation.relax import NonlinearRelaxation
from .atoms import LINE_WORK, ConvexModel, NotConvex, convex_model
from .tangents import Cuts, Tangents

_CLOSED = 1e-7  # relative: HiGHS's tolerances leave this much of an atom's error
_MET = 1e-6  # of a row's size, or of an atom's
_GAP_SHARE = 0.01  # further tangents are not worth an LP that can close only so much of the gap
_SPREADS = 1.0, 1e3  # of further tangents, in units of 1 + |argument|, if an LP is unbounded
_PLAIN_ENTRIES = 5000  # of a matrix; measured: beyond that, an iteration's time grows with them
_MOST_ENTRIES = 30_000  # for branching, or for an LP that no one has asked for: about a second
_ATOM_WORK = 3e4  # measured nanoseconds, for showing that an atom is convex


class OuterApproximation(Method):
    """It branches only if `rel_gap` asks for a gap that the relaxation does not prove."""

    name = "outer approximation"
    resumes = False
    _highs: Highs | None = None
    _is_relaxed = False  # the relaxation is solved
    _is_exhausted = False

    def share(self) -> float:
        return 0.1 if self.run.settings.rel_gap is None else 1.0

    def prospect(self) -> float:
        return super().prospect() if self.run.settings.rel_gap is None else np.inf

    def declines(self) -> str | None:
        run = self.run
        if not run.has_equations:
            return NO_EQUATIONS
        if run.equations.transcription.callbacks:
            return "a Python function cannot be shown to be convex"
        if run.is_linear:
            return "the model is linear"
        if not run.equations.is_alone:
            return "controls on other grids are held"
        if run.settings.rel_gap is None and run.board.relaxed is None:
            return "no gap is asked for, and no relaxation was solved"
        if run.best.violation or run.best.objective == np.inf:
            return "no schedule is feasible"
        is_done = self._is_exhausted or (self._is_relaxed and run.settings.rel_gap is None)
        return "further tangents would not raise the bound" if is_done else None

    def call(self, gap: float) -> None:
        while not self._is_relaxed:
            self._relax()
            self.run.check()
        self._is_exhausted |= self._mixed.program.matrix.nnz > _MOST_ENTRIES
        while (wanted := self.run.settings.rel_gap) is not None and not self._is_exhausted:
            self._branch(wanted)
            self.run.check()

    @cached_property
    def _convex(self) -> ConvexModel:
        transcription = self.run.equations.transcription
        try:
            convex = convex_model(transcription)
        except NotConvex as refusal:
            raise Declined(
                f"{transcription.names.row(*refusal.args)} is not shown to be convex"
            ) from None
        self.run.charge(LINE_WORK * len(transcription.tape.code) + _ATOM_WORK * len(convex.atoms))
        return convex

    @cached_property
    def _tangents(self) -> Tangents:
        return Tangents(self.run.equations.transcription, self._convex)

    @cached_property
    def _centre(self) -> Floats:
        """The arguments of the atoms at the relaxation's optimum, which is only a hint."""
        run, tangents, reference = self.run, self._tangents, self.run.board.reference
        primal = None if reference is None or run.board.relaxed is None else reference.primal
        if primal is None:
            relaxation = NonlinearRelaxation(run.equations.transcription, [run.equations])
            found = next(relaxation.optima(run.clock, np.random.default_rng(0)))
            run.charge(found.work)
            primal = found.primal if found.termination is TerminationStatus.OPTIMAL else None
        primal = run.equations.primal(run.best) if primal is None else primal
        return tangents.arguments(tangents.completed(primal))

    @cached_property
    def _mixed(self) -> MixedInteger:
        """With tangents at the centre, at the best schedule, and as far off on the other side."""
        tangents, problem, centre = self._tangents, self.run.equations, self._centre
        best = tangents.arguments(tangents.completed(problem.primal(self.run.best)))
        program = _with(tangents.program(), tangents.cuts(best, exact=True))
        for arguments in centre, 2 * centre - best:
            program = _with(program, tangents.cuts(arguments))
        program = program._replace(scales=program.scales_with(problem.transcription.controls))
        mixed = MixedInteger.of(program, [problem])
        if self.run.settings.rel_gap is not None or mixed.program.matrix.nnz <= _MOST_ENTRIES:
            return mixed
        if program.matrix.nnz > _MOST_ENTRIES and not self.run.settings.relax:
            raise Declined("no gap is asked for, and the model is large")
        return mixed._replace(program=program)  # the switching would take most of the time

    @property
    def _density(self) -> float:
        """How much more work these programs take than `Highs` counts for a plant's."""
        return max(1.0, self._mixed.program.matrix.nnz / _PLAIN_ENTRIES)

    def _solved(self, highs: Highs) -> Optimum:
        found = highs.solve()
        self.run.charge(self._density * found.work)
        return found

    def _add(self, cuts: Cuts) -> None:
        program = _with(before := self._mixed.program, cuts)
        self._mixed = self._mixed._replace(program=program)
        if self._highs is not None:
            self._highs.add_rows(program, len(before.row_lower))

    def _relax(self) -> None:
        """One LP, and the tangents that cut off its optimum."""
        run, centre = self.run, self._centre
        self._highs = highs = self._highs or Highs(self._mixed.program.relaxed(), run.clock)
        found = self._solved(highs)
        for spread in _SPREADS:
            if found.termination is TerminationStatus.UNBOUNDED:
                for side in -spread, spread:
                    self._add(self._tangents.cuts(centre + side * (1 + np.abs(centre))))
                found = self._solved(highs)
        if found.termination is not TerminationStatus.OPTIMAL or found.primal is None:
            raise Declined("HiGHS has found no optimum of the tangents' LP")
        self._require_tight_equalities(found.primal)
        run.prove(found.bound)
        missing = _GAP_SHARE * (run.best.objective - found.objective)
        self._is_relaxed = not self._cut_off(found, missing)

    def _require_tight_equalities(self, point: Floats) -> None:
        """An equality is convex in effect if the cost presses each of its atoms on the tangents."""
        atoms, first = self._convex.in_equalities, len(self.run.equations.transcription.lower)
        room = _MET * (1 + np.abs(point[first:][atoms]))
        if np.any(self._tangents.errors(point)[atoms] < -room):
            raise Declined("an equality is not linear")

    def _branch(self, gap: float) -> None:
        run, self._highs = self.run, None
        effort = Effort(gap / 2, min(run.meter.left, run.meter.stall_limit) / self._density)
        found = Highs(self._mixed.program, run.clock).branch(effort)
        run.charge(self._density * found.work)
        run.prove(found.bound)
        self._is_exhausted = found.termination is not TerminationStatus.UNFINISHED
        if found.primal is not None:
            iterate = run.measure(self._mixed.schedules(found.primal)[0])
            run.offer(iterate, self.name)
            self._is_exhausted &= not self._cut_off(found, 0.0)
            if iterate.objective < np.inf:
                point = self._tangents.completed(run.equations.primal(iterate))
                self._add(self._tangents.cuts(self._tangents.arguments(point)))

    def _cut_off(self, found: Optimum, negligible: float) -> bool:
        """Add tangents, unless the model itself is as good as met at the point that was `found`."""
        assert found.primal is not None
        tangents, program = self._tangents, self._mixed.program
        transcription, true = self.run.equations.transcription, tangents.completed(found.primal)
        errors, point = tangents.errors(found.primal), np.append(true, found.primal[len(true) :])
        atoms = errors > _CLOSED * (
            np.abs(true[len(transcription.lower) :]) + np.abs(errors).max(initial=0)
        )
        assert program.scales
        excess = (program.excess(point) * program.scales[0])[: len(transcription.row_lower)]
        gain = program.value(point) - found.objective
        is_met = gain <= max(negligible, _CLOSED * abs(found.objective)) and np.all(excess <= _MET)
        if is_met or not atoms.any():
            return False
        self._add(tangents.cuts(tangents.arguments(found.primal), atoms))
        return True


def _with(program: LinearProgram, cuts: Cuts) -> LinearProgram:
    matrix, count = cuts.matrix, len(cuts.lower)
    widened = sparse.csr_matrix(
        (matrix.data, matrix.indices, matrix.indptr), (count, len(program.cost))
    )
    return program.with_rows(widened, cuts.lower, np.full(count, np.inf))
