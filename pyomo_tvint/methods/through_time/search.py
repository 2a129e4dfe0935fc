"""The beam search, for models with a few states where steps around one schedule do poorly.

In a tank, one cell more or less of pumping moves every later level, so a repair in one place breaks
another. A beam has no such trouble. How it should rank its partial schedules depends on the model,
so a few rankings compete in narrow beams. The best go on to wider beams, or are varied at random.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...problem.iterate import Iterate
from ...runtime.compiled import Ints
from ...runtime.threads import mapping_on
from ...simulation.implicit_lanes import Implicit
from ..board import Reference, is_notable
from ..groups import Group
from ..local_search import steps_suffice
from ..method import NO_EQUATIONS, ON_GRID, Declined, Method
from ..run import Run
from ..settings import BUDGET, FAIR_GAP
from .beam import NARROWEST, run_beam
from .costates import with_proximal_term
from .group_model import GroupModel, group_model_of, widest
from .shooting import Shooting
from .slacks import Slacks, slacks_of

_EASY_SHARE = 0.01  # of the budget, where the steps have done well
_TINY = 24  # cells, on which annealing tries most schedules that matter
_GROWTH = 3  # of a beam's work, from one round to the next
_VARIATIONS = 8  # of the best ranking, in one round
_SCALE_STEP, _LARGEST_SCALE = 1.4, 3.0  # of the costates, while a beam's best path is infeasible


class Ranking(NamedTuple):
    """How a beam chooses the labels that go on.

    Attributes
    ----------
    kept_share
        Of the labels that are the best in their box. A smaller share makes the boxes finer.
    proximal
        The price of straying from the reference trajectory, as a multiple of the likely gap.
    costate_scale
        Multiplies what the constraints add to the costates, since integer levels can make a
        constraint cost far more than in the relaxation.
    is_guided
        If not, a label is ranked by its cost so far alone.
    """

    kept_share: float
    proximal: float = 0.0
    costate_scale: float = 1.0
    is_guided: bool = True

    def varied(self, random: np.random.Generator) -> "Ranking":
        proximal = (self.proximal or 0.1) * random.lognormal(sigma=1.5)
        scale = self.costate_scale * random.lognormal(sigma=0.2)
        return Ranking(random.uniform(0.5, 1), proximal, scale)


# From ranking by the costates alone to keeping close to the reference trajectory.
_GUIDED = Ranking(1.0), Ranking(0.6, 0.1), Ranking(0.85, 10.0), Ranking(0.6, 100.0)
# The costates of a poor schedule mislead, and a tracking cost shows a bad label soon enough.
_UNGUIDED = Ranking(0.15, is_guided=False)


class BeamSearch(Method):
    """Each call is one round of beams for each group of controls: wider ones, or varied ones."""

    name = "beam search"

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._work, self._misses = BUDGET / _GROWTH**6, 0  # of one beam
        self._best_rankings = list[Ranking]()
        self._overrun = 1.0  # the last round's work over its estimate, as Newton's method varies
        self._has_outdone_steps = False

    @cached_property
    def _slacks(self) -> Slacks:
        return slacks_of(self.run.equations)

    @cached_property
    def _is_cycle(self) -> bool:
        return Shooting.of(self.run.equations, self._slacks) is not None

    def share(self) -> float:
        is_hard = self.run.is_binding or self.run.board.candidates or self._has_outdone_steps
        return 1.0 if is_hard else _EASY_SHARE

    def tries(self) -> float:
        """Three are a wider round, a varied one, and a wider one again."""
        is_hard = self.run.is_binding or self._has_outdone_steps
        tries = 3 if is_hard and not self.run.is_linear else 1
        return tries + 4 * bool(self.run.best.violation)

    def declines(self) -> str | None:
        run = self.run
        if not run.has_equations:
            return NO_EQUATIONS
        if self._slacks.leaves_decisions:
            return "a beam cannot make the model's continuous decisions"
        if self._is_cycle and run.board.relaxed is not None:
            return "the method for cycles takes its place"
        if run.board.reference is None and run.best.objective == np.inf:
            return "there is no trajectory to search around"
        return None

    def defers(self) -> str | None:
        run = self.run
        if run.board.is_best_on_grid:
            return ON_GRID
        if run.fleet and not run.is_plain and not run.best.violation:
            return "the units are too many to take in turn"
        if run.is_binding:
            return None
        if run.problem.grid.cells <= _TINY or not run.settings.polish:
            return "the grid is short, or the options ask for no polishing"
        return steps_suffice(run)

    def call(self, gap: float) -> bool:
        run, before, rankings = self.run, self.run.best, self._rankings()
        is_varied, reference = len(rankings) == _VARIATIONS, _reference(run)
        self._work *= _GROWTH if self._best_rankings and not is_varied else 1
        # A round of variations takes as much as one of two beams.
        work = self._work * (2 if is_varied else len(rankings))
        work, found = min(work, max(run.meter.stall_limit, _EASY_SHARE * BUDGET)), []
        with run.meter.limited(np.inf):  # a round is judged as a whole
            for group in run.groups:
                if own := group_model_of(run, group, self._slacks, reference):
                    found += self._escalate(group, own, rankings, work / len(run.groups))
        if not found:
            raise Declined("the model has no small state, or no stages in time")

        has_paid = is_notable(run.best, before)
        self._has_outdone_steps |= _is_far_better(run.best, before)
        if has_paid or not is_varied:
            self._best_rankings = _winners(run, found)
        self._misses = 0 if has_paid else self._misses + 1
        return any(iterate.violation == 0 for iterate, _ in found)

    @property
    def _is_to_vary(self) -> bool:
        """Where more labels bring nothing, the choice among them is at fault."""
        return self._misses % 2 == 1 and self._best_rankings[0].is_guided

    def _rankings(self) -> list[Ranking]:
        run = self.run
        if self._is_to_vary:
            return [self._best_rankings[0].varied(run.random) for _ in range(_VARIATIONS)]
        may_mislead = not run.is_binding and run.board.relaxed is None
        return self._best_rankings or [*_GUIDED, *[_UNGUIDED] * may_mislead]

    def _escalate(
        self, group: Group, own: GroupModel, rankings: list[Ranking], work: float
    ) -> list[tuple[Iterate, Ranking]]:
        """Without a feasible schedule, a ranking that misses the limits tries larger costates."""
        run, each, found = self.run, work / len(rankings), list[tuple[Iterate, Ranking]]()
        may_scale = run.best.violation and own.model.multipliers.any()
        while rankings:
            latest = self._compete(group, own, rankings, each * len(rankings))
            found += latest
            worst_first = sorted(latest, key=lambda pair: pair[0].rank, reverse=True)
            rankings = [
                ranking._replace(costate_scale=ranking.costate_scale * _SCALE_STEP)
                for ranking, best in {ranking: path for path, ranking in worst_first}.items()
                if may_scale
                and best.violation
                and (run.best.violation or best.objective < run.best.objective)
                and ranking.costate_scale * _SCALE_STEP <= _LARGEST_SCALE
            ]
        return found

    def _compete(
        self, group: Group, own: GroupModel, rankings: list[Ranking], work: float
    ) -> list[tuple[Iterate, Ranking]]:
        """One beam for each ranking, side by side. The true model judges what they propose."""
        run, each, most = self.run, len(rankings) * own.label_work, widest(self.run, group)
        width = min(most, max(NARROWEST, round(work / self._overrun / each)))
        if width * own.label_work > BUDGET / _VARIATIONS and width <= NARROWEST:
            return []
        self._work = max(self._work, NARROWEST * own.label_work)
        run.check()
        threads = min(run.settings.threads or len(rankings), most // width)
        with mapping_on(threads) as map_:
            proposed = list(map_(lambda ranking: _proposals(run, own, ranking, width), rankings))
        run.charge(spent := sum(work for _, work in proposed))
        self._overrun, found = spent / (width * each), []
        for ranking, (paths, _) in zip(rankings, proposed, strict=True):
            for path in paths:
                before, iterate = run.best, run.evaluate(group.with_path(own.schedule, path))
                found.append((iterate, ranking))
                if iterate.rank < before.rank:
                    run.accept(iterate, self.name)
        return found


def _proposals(run: Run, own: GroupModel, ranking: Ranking, width: int) -> tuple[list[Ints], float]:
    """The best paths of one beam, and its work.

    If the beam holds decisions, the true model may prefer another path, so there are three.
    """
    problem, model, plain = run.equations, own.model, own.plain_costates
    if ranking.is_guided:
        weight = ranking.proximal * _likely_gap(run)
        model = with_proximal_term(model, problem.transcription.families, weight)
        model = model._replace(costates=plain + ranking.costate_scale * (model.costates - plain))
    else:
        model = model._replace(costates=0 * plain)
    implicit = own.implicit and Implicit.of(model.stages, *own.implicit[:2])
    cost, violation, _, path = run_beam(model, implicit, width, ranking.kept_share, run.clock.check)
    best = np.lexsort((cost, violation))[: 1 if problem.causal is problem.model else 3]
    work = width * own.label_work + (implicit.work.effort[0] if implicit else 0)
    return [path(label) for label in best if violation[label] < np.inf], work


def _winners(run: Run, found: list[tuple[Iterate, Ranking]]) -> list[Ranking]:
    """The two best rankings, since narrow beams are noisy; or one that is far ahead.

    Once a schedule is feasible, a cheaper near miss counts too: more labels may be all it needs.
    """
    if run.best.violation:
        found = sorted(found, key=lambda pair: pair[0].rank)
    else:
        found = sorted(found, key=lambda pair: run.exact_penalty(pair[0]))
    close = (ranking for iterate, ranking in found if not _is_far_better(found[0][0], iterate))
    return list(dict.fromkeys(close))[:2]


def _is_far_better(iterate: Iterate, other: Iterate) -> bool:
    """Whether both are feasible, and `iterate` is cheaper by more than chance would make it."""
    gain = other.objective - iterate.objective
    return not (iterate.violation or other.violation) and gain > FAIR_GAP * abs(other.objective)


def _reference(run: Run) -> Reference:
    """The board's if it has multipliers, and else the best schedule's trajectory."""
    best, posted, model = run.best, run.board.reference, run.equations.transcription
    if posted is not None and posted.dual is not None:
        return posted
    primal = posted.primal if posted and best.objective == np.inf else run.equations.primal(best)
    none = np.zeros(len(model.row_lower) + len(primal))
    return Reference(primal, none if best.dual is None else best.dual)


def _likely_gap(run: Run) -> float:
    """What integer levels and their switches cost beyond the relaxation."""
    known = min([run.best, *run.board.candidates], key=run.exact_penalty)
    if known.objective == np.inf:
        return 0.0
    if run.board.relaxed is None:
        return known.objective - known.smooth + 0.01 * abs(known.smooth)
    return max(abs(known.objective - run.board.relaxed), known.objective - known.smooth)
