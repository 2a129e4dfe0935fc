"""The log of a solve, for ``tee`` and for the package's logger."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import TextIO

from ..methods.settings import Iteration, MethodRecord, Outcome, Progress, relative_gap
from ..problem.control import Control
from ..runtime.progress import status_line
from ..version import __version__

logger = logging.getLogger("pyomo_tvint")

_NAMES_SHOWN = 6
_PUBLISHED_STEPS = "trust region", "proximal"
_HEADER = f"{'time':>7}  {'source':<24}{'J':>14}{'bound':>14}{'gap':>11}"
_STEP_HEADER = f"{'iter':>6}{'cells':>7}{'radius':>9}{'F':>14}{'TV':>7}"


def in_users_sense(record: Iteration, sign: float) -> Iteration:
    """The methods minimize; for a maximization J and F change their sign."""
    return record._replace(J=sign * record.J, F=sign * record.F)


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_NAMES_SHOWN]) + ", ..." * (len(names) > _NAMES_SHOWN)


class Log:
    """What the model holds, a line for each better schedule, and a table of the methods.

    It is given J and the bound as the methods have them, and shows them in the user's sense.
    """

    def __init__(self, streams: Sequence[TextIO], sign: float = 1.0) -> None:
        self._streams, self._sign = streams, sign
        self._show: Callable[[str, float | None, float | None], object] = lambda *_: None
        self._method, self._header = "start", ""
        self._best, self._bound = (math.inf, math.inf), -math.inf
        self.write(f"pyomo-tvint {__version__}")

    @contextmanager
    def showing_progress(self) -> Iterator[None]:
        """A status line, unless the log is being printed."""
        with nullcontext(self._show) if self._streams else status_line() as self._show:
            yield

    def write(self, line: str) -> None:
        logger.debug(line)
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()

    def describe(
        self, controls: Sequence[Control], cells: Sequence[int], declared: Sequence[Control]
    ) -> None:
        """Name the controls and their rules. `cells` has the size of each time grid.

        The `declared` controls still have the keywords that a graph stands for in the others.
        """
        self._best, self._bound = (math.inf, math.inf), -math.inf
        count = f"{len(controls)} control{'s' * (len(controls) != 1)}"
        names = listed([control.name for control in controls])
        self.write(f"Found {count} on {' and '.join(map(str, cells))} cells: {names}")
        rules = dict.fromkeys(name for each in (*declared, *controls) for name in _rules_of(each))
        if rules:
            self.write(f"Operating rules: {', '.join(rules)}")

    def observe(self, record: Iteration | Progress) -> None:
        """Show a schedule that is the best so far, a published step, or a notably better bound."""
        if isinstance(record, Progress):
            before, self._method = self._gap(), record.method
            self._bound = max(self._bound, record.bound)
            if f"{self._gap():.1%}" != f"{before:.1%}":
                self._row(record.time, record.method, self._best[1], 0.0)
        elif record.move in _PUBLISHED_STEPS:
            self._best = min(self._best, (record.violation, record.J))
            radius = "" if record.radius is None else f"{record.radius:.3g}"
            step = f"{record.iteration:>6}{record.cells:>7}{radius:>9}"
            step += f"{self._sign * record.F:>14.8g}{record.TV:>7.6g}"
            self._row(record.time, record.move, record.J, record.violation, step)
        elif (record.violation, record.J) < self._best:
            self._best = record.violation, record.J
            self._row(record.time, record.move, record.J, record.violation)
        violation, objective = self._best
        self._show(self._method, None if violation else self._sign * objective, self._gap())

    def found(self, record: Iteration, bound: float) -> None:
        """A method has ended with this schedule and this bound."""
        self._bound = max(self._bound, bound)
        self.observe(record)

    def start(self, index: int, outcome: Outcome) -> None:
        """One of several starts has ended."""
        if outcome.history:
            best = min(outcome.history, key=lambda record: (record.violation, record.J))
            bound = -math.inf if outcome.bound is None else outcome.bound
            self.found(best._replace(move=f"start {index}"), bound)

    def summarize(self, methods: Sequence[MethodRecord]) -> None:
        """The methods that were called, and then the others, grouped by the reason."""
        self.write(f"\n{'method':<26}{'calls':>6}{'gains':>7}{'time':>8}")
        declined: dict[str, list[str]] = {}
        for each in methods:
            if each.declined:
                declined.setdefault(each.declined, []).append(each.name)
            else:
                self.write(f"{each.name:<26}{each.calls:>6}{each.improvements:>7}{each.time:>8.2f}")
        for reason, names in declined.items():
            self.write(f"{', '.join(names)}: not used, because {reason}")
        self.write("")

    def _gap(self) -> float:
        violation, objective = self._best
        return math.inf if violation else relative_gap(objective, self._bound)

    def _row(
        self, time: float, source: str, objective: float, violation: float, step: str = ""
    ) -> None:
        header = _HEADER + _STEP_HEADER * bool(step)
        if len(header) > len(self._header):
            self._header = header
            self.write(f"\n{header}")
        has_bound = math.isfinite(self._bound)
        bound = f"{self._sign * min(self._bound, self._best[1]):.8g}" if has_bound else "-"
        if violation and has_bound:  # an infeasible schedule may cost less than the bound
            bound = f"{self._sign * self._bound:.8g}"
        gap = f"{relative_gap(objective, self._bound):.2%}" if has_bound else "-"
        gap = "infeasible" if violation else gap
        figures = f"{self._sign * objective:>14.8g}{bound:>14}{gap:>11}"
        self.write(f"{time:>7.2f}  {source:<24}{figures}{step}")


def _rules_of(control: Control) -> list[str]:
    stated = {
        "min_dwell": control.min_dwell is not None,
        "max_dwell": control.max_dwell is not None,
        "max_switches": control.max_switches is not None,
        "max_starts": control.start_limit is not None,
        "forbidden": bool(control.forbidden),
        "cyclic": control.is_cyclic,
    }
    return [name for name in stated if stated[name]]
