"""The method for a few states, where steps around one schedule do poorly.

In a tank, one cell more or less of pumping moves every later level, so a repair in one place breaks
another. A beam has no such trouble. How it should choose its labels depends on the model, so a few
tactics compete in narrow beams, and the best go on to wider ones or are varied at random.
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
from .beam import TerminalLabels, run_beam
from .costates import with_proximal_term
from .setting import TRAIL_BYTES, Setting, setting_of, widest
from .shooting import Shooting
from .slacks import Slacks, slacks_of

_FIRST_WORK, _GROWTH, _MOST_WORK = 2e7, 3, 1.7e9  # of one beam
_EASY_SHARE = 0.01  # of the budget, where the steps have done well
_TINY = 24  # cells, on which annealing tries most schedules that matter
_NARROWEST = 32  # labels; with fewer, luck ranks the tactics
_SURVIVORS = 2  # tactics; the ranking of narrow beams is too noisy to trust the first alone
_VARIATIONS = 8
_SPREADS = 1.5, 0.15  # of the logarithms of a tactic's proximal weight and costate scale
_SCALE_STEP, _LARGEST_SCALE = 1.4, 3.0
_CANDIDATES = 3  # of each kind


class Tactic(NamedTuple):
    """`share` is that of `run_beam`, and `proximal` the proximal weight over the likely gap.

    `costate_scale` multiplies the costates, since integer levels can make a constraint cost far
    more than in the relaxation. A tactic that is not `guided` ranks labels by their cost so far.
    """

    share: float
    proximal: float
    costate_scale: float = 1.0
    guided: bool = True


# From ranking by cost alone to keeping close to the reference trajectory.
_TACTICS = Tactic(1.0, 0.0), Tactic(0.6, 0.1), Tactic(0.85, 10.0), Tactic(0.6, 100.0)
# The costates of a poor schedule mislead, and a tracking cost shows a bad label soon enough.
_UNGUIDED = Tactic(0.15, 0.0, guided=False)
_WIDEST_UNGUIDED = 24_000
_LARGE_GAIN = 0.1  # of J; a beam that gains so much shows that the steps have not done well


class BeamSearch(Method):
    """Each call is one round of beams for each group of controls: wider ones, or varied ones."""

    name = "beam search"

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._work, self._misses = _FIRST_WORK, 0
        self._tactics, self._varied = list(_TACTICS), list[Tactic]()
        self._has_outdone_steps = False
        self._unguided_width = 0  # of the next beam, once that tactic has won
        self._reference: Reference | None = None
        self._posted: Reference | None = None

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
        return tries + 4 * bool(self.run.best.violation)  # so many reach the greatest width

    def declines(self) -> str | None:
        run = self.run
        if not run.has_equations:
            return NO_EQUATIONS
        if self._unguided_width > _WIDEST_UNGUIDED:
            return "the widest beam has run"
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
        run, before, posted = self.run, self.run.best, self.run.board.reference
        if self._reference is None or posted is not self._posted:
            is_priced = posted is not None and posted.dual is not None
            self._reference, self._posted = posted if is_priced else _around(run, before), posted
        assert self._reference is not None
        if self._unguided_width:
            return self._widen(self._reference)
        varied, tactics = self._varied, self._tactics
        if len(tactics) == len(_TACTICS) and not run.is_binding and run.board.relaxed is None:
            tactics = [*tactics, _UNGUIDED]
        work = self._work * len(tactics) / len(varied) if varied else self._work
        with run.meter.limited(np.inf):  # a round is judged as a whole
            results, is_widest, spent = _round(
                run, self._slacks, self._reference, work, varied or tactics
            )
        if not results:
            raise Declined("the model has no small state, or no stages in time")
        has_paid, is_feasible = is_notable(run.best, before), run.best.violation == 0
        self._has_outdone_steps |= before.objective - run.best.objective > _LARGE_GAIN * abs(
            before.objective
        )
        if self._has_outdone_steps and results[0][0] == _UNGUIDED and len(run.groups) == 1:
            self._unguided_width = _WIDEST_UNGUIDED // _GROWTH**3
        if has_paid or not varied:
            self._tactics = _survivors(run, results)
        self._misses = 0 if has_paid or not (is_feasible or is_widest) else self._misses + 1
        self._work = self._work if varied else max(self._work, spent)
        # Where more labels bring nothing, it is the choice among them that is at fault.
        is_varied = self._misses % 2 or is_widest
        self._varied = _variations(self._tactics[0], run.random) if is_varied else []
        self._work = self._work if is_varied else min(_MOST_WORK, self._work * _GROWTH)
        found = [iterate for _, iterates in results for iterate in iterates]
        if run.equations.causal is not run.problem.model:
            self._reference = _next_reference(run, self._reference, found, self._misses)
        return any(iterate.violation == 0 for iterate in found)

    def _widen(self, reference: Reference) -> bool:
        """An unguided beam has nothing to vary but its width."""
        run, (group,) = self.run, self.run.groups
        setting = setting_of(run, group, self._slacks, reference)
        assert setting is not None
        affordable = int(run.meter.left / setting.label_work)
        width = min(self._unguided_width, affordable, widest(run, group, _WIDEST_UNGUIDED))
        self._unguided_width *= _GROWTH
        with run.meter.limited(np.inf):
            (found,) = _beams(run, group, setting, max(width, _NARROWEST), [_UNGUIDED])
        return any(iterate.violation == 0 for iterate in found)


def _round(
    run: Run, slacks: Slacks, reference: Reference, work: float, tactics: list[Tactic]
) -> tuple[list[tuple[Tactic, list[Iterate]]], bool, float]:
    """What each tactic finds, best first; whether no beam may be wider; the work for one tactic."""
    results, is_widest, share, spent = [], work >= _MOST_WORK, 1 / len(run.groups), 0.0
    for group in run.groups:
        if (setting := setting_of(run, group, slacks, reference)) is not None:
            most = widest(run, group)
            width = min(most, max(_NARROWEST, round(share * work / setting.label_work)))
            if width * setting.label_work <= 1.1 * share * _MOST_WORK:
                is_widest, spent = is_widest or width == most, spent + width * setting.label_work
                results += _compete(run, group, setting, width, tactics)
    return sorted((r for r in results if r[1]), key=lambda r: r[1][0].rank), is_widest, spent


def _survivors(run: Run, results: list[tuple[Tactic, list[Iterate]]]) -> list[Tactic]:
    """The best tactics, and one that is cheaper but infeasible: more labels may be all it needs."""
    ranked = list(dict.fromkeys(tactic for tactic, _ in results))
    if run.best.violation:
        return ranked[: len(_TACTICS)]
    cheaper = [(t, found[0]) for t, found in results if found[0].objective < run.best.objective]
    hopeful = sorted(cheaper, key=lambda pair: run.exact_penalty(pair[1]))[:1]
    return list(dict.fromkeys(ranked[: _SURVIVORS - len(hopeful)] + [t for t, _ in hopeful]))


def _variations(tactic: Tactic, random: np.random.Generator) -> list[Tactic]:
    spreads = np.exp(random.normal(size=(_VARIATIONS, 2)) * _SPREADS)
    return [
        Tactic(
            random.uniform(0.5, 1),
            (tactic.proximal or 0.1) * proximal,
            tactic.costate_scale * costate_scale,
        )
        for proximal, costate_scale in spreads.tolist()
    ]


def _around(run: Run, iterate: Iterate) -> Reference:
    transcription = run.equations.transcription
    primal = (
        run.board.reference.primal
        if run.board.reference and iterate.objective == np.inf
        else run.equations.primal(iterate)
    )
    return Reference(
        primal,
        np.zeros(len(transcription.row_lower) + len(primal))
        if iterate.dual is None
        else iterate.dual,
    )


def _next_reference(run: Run, reference: Reference, found: list[Iterate], misses: int) -> Reference:
    """A near miss is worth a correction: around it the beam is nearly exact.

    The multipliers of a relaxation suit its own trajectory only, so there the controls stay.
    """
    problem, best = run.equations, run.best
    cheaper = [it for it in found if it.objective < best.objective and it.violation < np.inf]
    centre = min(cheaper, key=lambda it: it.violation) if cheaper and misses % 2 else best
    if centre.objective == np.inf:
        return reference
    primal = problem.primal(centre).copy()
    if run.board.relaxed is None:
        return Reference(primal, reference.dual if best.dual is None else best.dual)
    primal[problem.control_columns] = reference.primal[problem.control_columns]
    return Reference(primal, reference.dual)


def _compete(
    run: Run, group: Group, setting: Setting, width: int, tactics: list[Tactic]
) -> list[tuple[Tactic, list[Iterate]]]:
    """What each tactic finds, best first.

    Until the run has a feasible schedule, the costates grow while that cuts the violation.
    """
    may_scale = run.best.violation and setting.course.multipliers.any()
    results, earlier = [], list[Iterate | None]([None] * len(tactics))
    while tactics:
        latest = list(zip(tactics, _beams(run, group, setting, width, tactics), strict=True))
        timid = [
            (tactic._replace(costate_scale=tactic.costate_scale * _SCALE_STEP), found[0])
            for (tactic, found), before in zip(latest, earlier, strict=True)
            if may_scale
            and _is_timid(run, tactic, found)
            and (before is None or is_notable(found[0], before))
        ]
        results += latest
        tactics, earlier = [tactic for tactic, _ in timid], [iterate for _, iterate in timid]
    return results


def _is_timid(run: Run, tactic: Tactic, found: list[Iterate]) -> bool:
    if not (found and found[0].violation and tactic.costate_scale * _SCALE_STEP <= _LARGEST_SCALE):
        return False
    return bool(run.best.violation) or found[0].objective < run.best.objective


def _beams(
    run: Run, group: Group, setting: Setting, width: int, tactics: list[Tactic]
) -> list[list[Iterate]]:
    """The beams run side by side, and the true model then judges what they propose."""
    problem, gap, plain = run.equations, _likely_gap(run), setting.plain_costates

    def propose(tactic: Tactic) -> tuple[list[Ints], float]:
        course = with_proximal_term(
            setting.course, problem.transcription.families, tactic.proximal * gap
        )
        course = course._replace(costates=plain + tactic.costate_scale * (course.costates - plain))
        if not tactic.guided:
            course = course._replace(costates=0 * plain, importance=np.ones(len(plain)))
        implicit = setting.implicit and Implicit.of(course.stages, *setting.implicit[:2])
        labels = run_beam(course, implicit, width, tactic.share, run.clock.check)
        paths = [labels.path(k) for k in _promising(labels, problem.causal is problem.model)]
        # Lanes that need Newton's method of their own cannot be foreseen.
        return paths, width * setting.label_work + (implicit.work.effort[0] if implicit else 0)

    def judge(path: Ints) -> Iterate:
        before, iterate = run.best, run.evaluate(group.with_path(setting.schedule, path))
        if iterate.rank < before.rank:
            run.accept(iterate, "beam search")
        return iterate

    run.check()
    fitting = int(run.limits.memory / TRAIL_BYTES / problem.grid.cells / width)
    with mapping_on(max(1, min(run.settings.threads or fitting, fitting))) as map_:
        proposed = list(map_(propose, tactics))
    found = [sorted(map(judge, paths), key=lambda iterate: iterate.rank) for paths, _ in proposed]
    run.charge(sum(work for _, work in proposed))
    return found


def _likely_gap(run: Run) -> float:
    """What integer levels and their switches cost beyond the relaxation."""
    known = min([run.best, *run.board.candidates], key=run.exact_penalty)
    if known.objective == np.inf:
        return 0.0
    if run.board.relaxed is None:
        return known.objective - known.smooth + 0.01 * abs(known.smooth)
    return max(abs(known.objective - run.board.relaxed), known.objective - known.smooth)


def _promising(labels: TerminalLabels, is_exact: bool) -> Ints:
    """The best label; or several, if the true model may see them otherwise.

    Those are the best by cost, by Lagrangian, and along the front between that and the violation.
    """
    cost, violation, priced, _ = labels
    order = np.lexsort((cost, violation))
    order = order[violation[order] < np.inf]
    if is_exact or len(order) == 0:
        return order[:1]
    lagrangian = cost + priced
    by_lagrangian = np.lexsort((lagrangian, violation))
    front = by_lagrangian[: len(order)]
    front = front[lagrangian[front] <= np.minimum.accumulate(lagrangian[front])]
    spread = np.geomspace(1, len(front), _CANDIDATES + 1).round().astype(int) - 1
    return np.unique(
        np.concatenate(
            [order[:_CANDIDATES], by_lagrangian[: min(_CANDIDATES, len(order))], front[spread]]
        )
    )
