"""The optimality report of a Pyomo model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import ModelError
from ..methods.evaluator import Evaluator
from ..methods.optimality import Findings, Switch, examine
from ..reading.instance import Instance
from ..runtime.clock import Clock
from ..runtime.status import Stop
from ..solvers.options import Options
from ..solvers.solving import describe_violations

_IMPROVEMENTS_SHOWN = 5
_HEADER = ("control", "time", "jump", "gradient", "resolution", "finding")


@dataclass(repr=False)
class OptimalityReport(Findings):
    """The report of `check_optimality`. For a maximization, the Hessian is the negated one."""

    @property
    def optimal(self) -> bool:
        return not self.failures

    @property
    def verdict(self) -> str:
        if self.failures:
            return " ".join(["Not optimal.", *self.failures])
        return (
            "Locally optimal, as far as this grid can tell: no shift of the switches, and no "
            "removal or insertion of a segment, improves the objective."
        )

    def __bool__(self) -> bool:
        return self.optimal

    def __str__(self) -> str:
        if self.failures and not self.switches and not self.improvements:
            return self.verdict
        lines = [f"Switches: {len(self.switches)}"]
        if self.switches:
            rows = [_HEADER, *map(_row, self.switches)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += [f"  {'  '.join(map(str.rjust, row[:-1], widths))}  {row[-1]}" for row in rows]
        if self.least_eigenvalue is not None:
            lines.append(
                f"Least eigenvalue of the switching-time Hessian: {self.least_eigenvalue:.3e}"
            )
        lines.append(f"Profitable removals and insertions: {len(self.improvements)}")
        for kind, control, level, start, end, gain in self.improvements[:_IMPROVEMENTS_SHOWN]:
            lines.append(
                f"  {kind}: {control} = {level} from {_short(start)} to {_short(end)} "
                f"gains {gain:.2e}"
            )
        return "\n".join([*lines, self.verdict])

    __repr__ = __str__


def _short(time: object) -> str:
    return f"{time:.6g}" if isinstance(time, float) else str(time)


def _row(switch: Switch) -> tuple[str, ...]:
    figures = f"{switch.gradient:.2e}", f"{switch.resolution:.2e}"
    jump = " -> ".join(map(str, switch.jump))
    return switch.control, _short(switch.time), jump, *figures, _finding(switch)


def _finding(switch: Switch) -> str:
    first = "should move" if not switch.stationary else "held" if switch.held else "stationary"
    sign = {None: "", True: ", sign condition holds", False: ", sign condition FAILS"}
    return first + sign[switch.sign_condition]


def check_optimality(model: Any, **options: Any) -> OptimalityReport:
    """Test the paper's optimality conditions at the model's present control.

    The model is left as it was. Moves that break a rule or a constraint do not count against it.

    Parameters
    ----------
    model
        A Pyomo model with `TVControl` blocks.
    **options
        The solver's options; the tolerances matter here.

    Returns
    -------
    OptimalityReport
        Printable, with ``optimal``, ``verdict``, ``switches``, ``least_eigenvalue`` and
        ``improvements``.
    """
    instance = Instance(model, Options().with_values(options).tolerances())
    report, schedules = OptimalityReport(), instance.start
    problems = [instance.problem(index, schedules) for index in range(len(schedules))]
    for problem, schedule, timeline in zip(problems, schedules, instance.timelines, strict=True):
        if problem.switching_cost(schedule[None])[0] == np.inf:
            names = ", ".join(control.name for control in problem.controls)
            report.failures.append(f"The schedule of {names} breaks an operating rule or a bound.")
            continue
        evaluator = Evaluator(problem, Clock())
        try:
            point = evaluator.measure(schedule)
        except Stop as stop:
            return OptimalityReport(failures=[f"{stop.status.value} {stop.detail}"])
        slots = instance.slots(
            schedules,
            problem.transcription.guess
            if point.primal is None and instance.has_decisions
            else point.primal,
        )
        if np.isfinite(slots).all() and (violations := instance.violations(slots)):
            return OptimalityReport(failures=[describe_violations(violations)])
        if point.objective == np.inf:
            raise ModelError(problem.model.explain_failure(problem.values(schedule)))
        cells = instance.cells[timeline.ports[0]]
        found = examine(evaluator, point, [*cells.starts, cells.ends[-1]])
        report.switches += [s._replace(gradient=instance.sign * s.gradient) for s in found.switches]
        report.improvements += found.improvements
        report.failures += found.failures
        eigenvalues = [
            e for e in (report.least_eigenvalue, found.least_eigenvalue) if e is not None
        ]
        report.least_eigenvalue = min(eigenvalues, default=None)
    return report
