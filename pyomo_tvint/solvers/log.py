"""The iteration log, for ``tee`` and for the package's logger."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TextIO

from ..methods.settings import Iteration, MethodRecord, Outcome, Progress
from ..problem.problem import Problem
from ..runtime.progress import status_line
from ..version import __version__

logger = logging.getLogger("pyomo_tvint")


def in_users_sense(record: Iteration, sign: float) -> Iteration:
    """The methods minimize; for a maximization J and F change their sign."""
    return record._replace(J=sign * record.J, F=sign * record.F)


class Log:
    def __init__(self, streams: Sequence[TextIO], sign: float = 1.0) -> None:
        self._streams, self._sign = streams, sign
        self._constrained = False
        self._show: Callable[[str, float | None, float | None], object] = lambda *_: None
        self._progress = Progress("start", math.inf, False, math.inf)

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        """A status line, unless the log is being printed."""
        with nullcontext(self._show) if self._streams else status_line() as self._show:
            yield

    def _report(self, progress: Progress) -> None:
        self._progress = method, objective, is_feasible, gap = progress
        self._show(method, self._sign * objective if is_feasible else None, gap)

    def write(self, line: str) -> None:
        logger.debug(line)
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()

    def begin(self, problem: Problem, starts: int) -> None:
        self._constrained = problem.is_constrained
        names = ", ".join(control.name for control in problem.controls)
        self.write(f"pyomo-tvint {__version__}: {names} on {problem.grid.cells} cells")
        step = (
            f"{'iter':>5}  {'move':<16}{'cells':>7}{'radius':>10}"
            if starts == 1
            else "start  iterations"
        )
        violation = f"{'violation':>11}" * self._constrained
        self.write(f"{step}{'J':>16}{'F':>16}{'TV':>8}{violation}{'time':>8}")

    def observe(self, record: Iteration | Progress) -> None:
        if isinstance(record, Progress):
            gap = f", gap {record.gap:.2%}" if record.gap < math.inf else ""
            self.write(f"  -- {record.method}{gap}")
            self._report(record)
            return
        self._note(record)
        radius = "" if record.radius is None else f"{record.radius:.3g}"
        step = f"{record.iteration:>5}  {record.move:<16}{record.cells:>7}{radius:>10}"
        self.write(step + self._figures(record))

    def _note(self, record: Iteration) -> None:
        known = self._progress
        if record.violation == 0 and (record.J < known.J or not known.is_feasible):
            self._report(known._replace(J=record.J, is_feasible=True))

    def start(self, index: int, outcome: Outcome) -> None:
        if outcome.history:
            best = min(outcome.history, key=lambda record: (record.violation, record.J))
            self._note(best)
            self.write(f"{index:>5}{len(outcome.history) - 1:>12}{self._figures(best)}")

    def summarize(self, methods: Sequence[MethodRecord]) -> None:
        self.write(f"{'method':<18}{'calls':>6}{'gains':>6}{'time':>8}")
        for each in methods:
            figures = f"{each.calls:>6}{each.improvements:>6}{each.time:>8.2f}"
            said = f"  not used: {each.declined}" if each.declined else figures
            self.write(f"{each.name:<18}{said}")

    def _figures(self, record: Iteration) -> str:
        record = in_users_sense(record, self._sign)
        violation = f"{record.violation:>11.2e}" * self._constrained
        return f"{record.J:>16.8g}{record.F:>16.8g}{record.TV:>8.6g}{violation}{record.time:>8.2f}"
