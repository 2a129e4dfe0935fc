"""The Bellman recursion against HiGHS: on a model's subproblems, and on all of a linear one."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ..errors import ModelError
from ..methods.settings import MethodRecord, Settings
from ..reading.instance import Instance, read_model
from ..reading.linear_model import LinearModel
from ..runtime.clock import Clock
from ..runtime.compiled import Ints
from ..runtime.progress import progress_bar
from ..solvers.exactly import by_highs, by_recursion, contradict
from ..solvers.linear_models import solve_linear
from ..solvers.log import Log
from ..solvers.options import Options, method_named
from ..solvers.solving import solve_instance
from ..subproblem import Bellman, Limits, Milp, Subproblem
from ..subproblem.cross_check import disagreement
from .plots import comparison_figure


class Pair(NamedTuple):
    """One subproblem, solved both ways."""

    cells: int
    budget: int | None
    difference: float
    agree: bool
    dp_time: float
    milp_time: float


class WholeRun(NamedTuple):
    J: float
    F: float
    TV: float
    iterations: int
    time: float
    status: str


class WholeSolve(NamedTuple):
    """The best J, which is infinite if there is none, and the proved bound."""

    J: float
    bound: float
    time: float


class WholeModel(NamedTuple):
    """A linear model by the recursion and by HiGHS. They `agree` if no J beats a bound."""

    dp: WholeSolve
    milp: WholeSolve
    agree: bool


@dataclass(frozen=True)
class Comparison:
    """The report of `compare`. Times are in seconds and leave compilation out."""

    subproblems: list[Pair]
    dp: WholeRun
    milp: WholeRun
    whole_model: WholeModel | None = None

    @property
    def agree(self) -> bool:
        """Whether anything was solved both ways, and the back ends agree on all of it."""
        verdicts = [pair.agree for pair in self.subproblems]
        verdicts += [self.whole_model.agree] if self.whole_model else []
        return bool(verdicts) and all(verdicts)

    @property
    def max_difference(self) -> float:
        return max((pair.difference for pair in self.subproblems), default=math.nan)

    @property
    def dp_time(self) -> float:
        return sum(pair.dp_time for pair in self.subproblems)

    @property
    def milp_time(self) -> float:
        return sum(pair.milp_time for pair in self.subproblems)

    @property
    def speedup(self) -> float:
        """The MILP's time over the DP's, on the same subproblems."""
        return self.milp_time / self.dp_time if self.subproblems else math.nan

    def plot(self) -> Any:
        """A Matplotlib figure of both times for each subproblem."""
        return comparison_figure(self)

    def __str__(self) -> str:
        is_same = all(pair.agree for pair in self.subproblems)
        verdict = (
            "were not compared" if not self.subproblems else "agree" if is_same else "DISAGREE"
        )
        lines = [
            f"Identical subproblems: {len(self.subproblems)}; the back ends {verdict}",
            f"  largest difference in optimal value  {self.max_difference:.2e}",
            f"  time of the Bellman DP               {self.dp_time:.4f} s",
            f"  time of the HiGHS MILP               {self.milp_time:.4f} s",
            f"  speed-up                             {self.speedup:.0f}x",
            f"Whole runs{'J':>16}{'F':>16}{'TV':>8}{'iterations':>12}{'time (s)':>10}  status",
        ]
        for name, run in (("DP", self.dp), ("MILP", self.milp)):
            lines.append(
                f"  {name:<8}{run.J:>16.8g}{run.F:>16.8g}{run.TV:>8.6g}{run.iterations:>12}"
                f"{run.time:>10.3f}  {run.status}"
            )
        if whole := self.whole_model:
            verdict = "agree" if whole.agree else "DISAGREE"
            lines = lines if self.subproblems else []
            lines.append(f"Whole model: the recursion and HiGHS {verdict}")
            lines.append(f"{'J':>26}{'bound':>16}{'time (s)':>10}")
            for name, (value, bound, seconds) in (("DP", whole.dp), ("MILP", whole.milp)):
                lines.append(f"  {name:<8}{value:>16.8g}{bound:>16.8g}{seconds:>10.3f}")
        return "\n".join(lines)

    __repr__ = __str__


class _RecordedMilp:
    """HiGHS, with a note of each budget, answer and time."""

    def __init__(self, problem: Subproblem, limits: Limits, advance: Callable[[], object]) -> None:
        self.problem, self._limits, self._advance = problem, limits, advance
        self.calls: list[tuple[int | None, Ints | None, float]] = []
        self._solver: Milp | None = None

    def solve(self, budget: int | None) -> Ints | None:
        began = time.perf_counter()
        self._solver = self._solver or Milp(self.problem, self._limits)
        path = self._solver.solve(budget)
        self.calls.append((budget, path, time.perf_counter() - began))
        self._advance()
        return path

    def release(self) -> None:
        """Free the matrix; the record is kept until the run ends."""
        self._solver = None

    def replay(self) -> list[Pair]:
        """Put the same calls to the DP. Setting up counts toward the first, as it did for HiGHS."""
        began, pairs = time.perf_counter(), []
        solver = Bellman(self.problem, Limits(self._limits.memory))
        for budget, answer, milp_time in self.calls:
            path = solver.solve(budget)
            dp_time = time.perf_counter() - began
            difference, differ = disagreement(self.problem, budget, path, answer)
            pairs.append(
                Pair(len(self.problem.cost), budget, difference, not differ, dp_time, milp_time)
            )
            began = time.perf_counter()
        return pairs


def compare(model: Any, *, method: str = "tvint_tr", **options: Any) -> Comparison:
    """Solve `model` with each back end, and put the MILP run's subproblems to the DP as well.

    The model is left as it was. Subproblems often have several optimal solutions, so the two whole
    runs may part ways and both be right; `agree` is about the optimal values of identical ones.

    Parameters
    ----------
    model
        A Pyomo model. A linear one without a `TVControl` has no subproblems, only a `whole_model`.
    method
        ``"tvint_tr"`` or ``"tvint_pg"``.
    **options
        The solver's options. A `time_limit` holds for each run.

    Returns
    -------
    Comparison
        Printable, with ``agree``, ``max_difference``, ``dp_time``, ``milp_time``, ``speedup``, the
        ``subproblems``, and the whole runs ``dp`` and ``milp``. If the recursion solves the whole
        model, ``whole_model`` sets it beside HiGHS on the whole MILP, whose work is limited.
    """
    chosen = Options().with_values(options)
    if chosen.executor is not None:
        raise ValueError("compare times both back ends in this process; leave out executor.")
    instance = read_model(model, chosen.tolerances())
    settings = replace(
        chosen.settings(method_named(method)),
        backend=Bellman,
        threads=1,
        recursion=True,
        cross_check=False,
    )
    if isinstance(instance, LinearModel):
        return _without_blocks(instance, settings, chosen)

    def whole_run(settings: Settings, log: Log) -> WholeRun:
        clock = Clock(chosen.time_limit)
        found = solve_instance(instance, settings, clock, log)
        if found.J is None or found.F is None or found.TV is None:
            raise ModelError(found.message)
        status = found.status.name.lower().replace("_", " ")
        return WholeRun(found.J, found.F, found.TV, found.iterations, clock.elapsed, status)

    # What the DP does is done twice, because the first time may compile.
    if whole_run(settings, Log([])).status == "interrupted":
        raise KeyboardInterrupt  # there is nothing to report yet
    dp = whole_run(settings, Log(chosen.tee, instance.sign))
    recorded: list[_RecordedMilp] = []
    with progress_bar("HiGHS subproblems", None) as advance:

        def recording(problem: Subproblem, limits: Limits) -> _RecordedMilp:
            if recorded:
                recorded[-1].release()
            recorded.append(_RecordedMilp(problem, limits, advance))
            return recorded[-1]

        milp = whole_run(
            replace(settings, backend=recording, recursion=False), Log(chosen.tee, instance.sign)
        )
        if not recorded:  # a fleet is decomposed, and only the published method poses subproblems
            plain = replace(settings, backend=recording, refine=False, polish=False)
            whole_run(replace(plain, recursion=False), Log([]))
    for record in recorded:
        record.replay()
    pairs = [pair for record in recorded for pair in record.replay()]
    return Comparison(pairs, dp, milp, _whole_model(instance, settings, chosen.time_limit))


def _whole_model(
    instance: Instance, settings: Settings, time_limit: float | None
) -> WholeModel | None:
    clock = Clock(time_limit)
    found = by_recursion(instance, settings, clock, Log([]), MethodRecord("recursion"))
    dp_time = clock.elapsed
    if found is None or found.outcome.iterate is None or found.outcome.bound is None:
        return None
    ours = instance.sign * found.outcome.iterate.objective, instance.sign * found.outcome.bound
    return _beside_highs(instance, WholeSolve(*ours, dp_time), time_limit)


def _without_blocks(model: LinearModel, settings: Settings, chosen: Options) -> Comparison:
    for log in Log([]), Log(chosen.tee, model.sign):  # the first time may compile
        clock = Clock(chosen.time_limit)
        found = solve_linear(model, settings, clock, log)
        if found.J is None or found.bound is None or found.history[-1].move != "recursion":
            raise ModelError(f"compare needs a model that the recursion solves. {found.message}")
        ours = WholeSolve(found.J, found.bound, clock.elapsed)
    whole = _beside_highs(model, ours, chosen.time_limit)
    dp, milp = (WholeRun(J, J, 0.0, 1, seconds, "whole model") for J, _, seconds in whole[:2])
    return Comparison([], dp, milp, whole)


def _beside_highs(
    model: Instance | LinearModel, ours: WholeSolve, time_limit: float | None
) -> WholeModel:
    clock, sign, size = Clock(time_limit), model.sign, model.transcription.steepness
    peer = by_highs(model, clock)
    theirs = WholeSolve(sign * peer.objective, sign * peer.bound, clock.elapsed)
    return WholeModel(ours, theirs, not contradict(sign * ours.J, sign * ours.bound, peer, size))
