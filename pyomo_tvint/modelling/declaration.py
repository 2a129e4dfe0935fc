"""What the user said about a control, checked and turned into a `Control`."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..errors import ModelError
from ..problem.control import Control, Seconds
from ..problem.grid import Grid
from ..runtime.compiled import Floats, Ints
from ..subproblem.arguments import integer_levels
from ..subproblem.problem import NO_LEVEL
from ..subproblem.rules.starts import StartLimit
from .labels import in_order, is_pandas, period_edges
from .misread import describe_untimed
from .quantities import amount, duration, number, units_of
from .windows import Past

INTEGRALITY = 1e-5  # what a MIP solver may leave
_NO_PAST = Past()
RULES = (
    "previous",
    "held_for",
    "min_dwell",
    "max_dwell",
    "max_switches",
    "switch_window",
    "forbidden",
    "switch_cost",
    "max_starts",
    "cyclic",
)


@contextmanager
def blaming(name: str) -> Iterator[None]:
    """Put the name of the component in front of a complaint about its data."""
    try:
        yield
    except ModelError:
        raise
    except ValueError as error:
        raise ModelError(f"{name}: {error}") from None


def sorted_levels(levels: Any) -> Ints:
    if is_pandas(levels, "DataFrame"):  # whose members are the labels of its columns
        raise ValueError("levels must be a list, not a DataFrame. Pass its to_numpy().")
    return integer_levels(levels)


@dataclass
class Declaration:
    """`levels` is sorted. The numbers may be mutable Params, which are read at each use.

    `seen_for` is set by a shift that does not know when `previous` began: it has served its
    least dwell time, and this much of its longest. `past` is what shifts have left behind.
    """

    levels: Ints
    beta: Any = None
    norm: Any = 1
    previous: Any = None
    held_for: Any = None
    min_dwell: Any = None
    max_switches: Any = None
    forbidden: Any = None
    max_dwell: Any = None
    switch_window: Any = None
    switch_cost: Any = None
    seen_for: Any = None
    max_starts: Any = None
    cyclic: Any = False
    past: Past = _NO_PAST

    @property
    def rows(self) -> Ints:
        """The levels with one column per component, also for a scalar control."""
        return self.levels.reshape(len(self.levels), -1)

    @property
    def labels(self) -> list[Any]:
        return [
            tuple(level) if isinstance(level, list) else level for level in self.levels.tolist()
        ]

    def describe_rules(self) -> str:
        stated = {name: getattr(self, name) for name in RULES} | {"levels": self.labels}
        stated["cyclic"] = self.cyclic or None
        return ", ".join(f"{name}={value}" for name, value in stated.items() if value is not None)

    @cached_property
    def off(self) -> int:
        """The level 0, or `NO_LEVEL`."""
        return int(self.indices(np.zeros((1, self.rows.shape[1])))[0])

    def require_off(self) -> int:
        if self.off == NO_LEVEL:
            raise ValueError(
                f"a start leaves the level 0, which is not one of the levels {self.labels}. Number "
                "the levels so that 0 means off."
            )
        return self.off

    def is_cyclic(self) -> bool:
        if self.cyclic is None or self.cyclic is False:
            return False
        flag = self.cyclic if self.cyclic is True else number(self.cyclic, "cyclic")
        if flag not in (0, 1):
            raise ValueError(f"cyclic must be True or False, not {self.cyclic}.")
        if flag and self.previous is not None:
            raise ValueError(
                "with cyclic=True the last cell precedes the first, so there is no previous. "
                "Leave one of them out."
            )
        return bool(flag)

    def default_level(self) -> int:
        """The previous level, or else the one nearest to zero."""
        if self.previous is not None:
            return self.previous_level()
        return int(np.abs(self.rows).sum(axis=1).argmin())

    def previous_level(self) -> int:
        return NO_LEVEL if self.previous is None else self._index(self.previous, "previous")

    def indices(self, values: Floats) -> Ints:
        """The level of each row of `values`, or `NO_LEVEL`."""
        values = values.reshape(len(values), -1)
        nearest = np.rint(values)
        if self.rows.shape[1] == 1:
            found = np.searchsorted(self.rows[:, 0], nearest[:, 0]).clip(max=len(self.rows) - 1)
        else:
            index_of = {tuple(row): index for index, row in enumerate(self.rows.tolist())}
            found = np.array([index_of.get(tuple(row), 0) for row in nearest.tolist()])
        return np.where(
            np.abs(values - self.rows[found]).max(axis=1) <= INTEGRALITY, found, NO_LEVEL
        )

    def path(self, values: Any, cells: Sequence[Any] | None = None) -> Ints:
        """The levels of a trajectory, on the `cells` with these labels if they are given."""
        array = real_array(in_order(values, cells, "the trajectory"))
        count = max(1, len(np.atleast_1d(array))) if cells is None else len(cells)
        shape = (count, *self.levels.shape[1:])
        if array.shape != shape:
            raise ValueError(
                f"the trajectory needs one value per cell: the shape {shape}, not {array.shape}."
            )
        path = self.indices(array)
        if np.any(path == NO_LEVEL):
            cell = int(np.argmax(path == NO_LEVEL))
            place = f"in cell {cell}" if cells is None else f"at {cells[cell]}"
            raise ValueError(
                f"the value {array[cell].tolist()} {place} is not one of the levels "
                f"{self.labels}. Start from values that are on the levels."
            )
        return path

    def require_complete(self) -> None:
        """Refuse keywords that lack their partner. Attributes may be set in any order later."""
        if self.beta is None and self.switch_cost is None:
            raise ValueError("beta is missing. Give beta, which may be 0, or switch_cost.")
        if self.switch_window is not None and self.max_switches is self.max_starts is None:
            raise ValueError(
                "switch_window is the time in which max_switches holds; give that too, or "
                "max_starts."
            )

    def control(
        self,
        name: str,
        cells: Sequence[Any] | None = None,
        elapsed: Floats | None = None,
        edges: Floats | None = None,
    ) -> Control:
        """The control with today's data, on the `cells` with these labels.

        `elapsed` holds the seconds at their edges, if the labels do not tell them. `max_starts`
        needs the `edges`.
        """
        with blaming(name):
            if self.held_for is not None and self.previous is None:
                raise ValueError("held_for is the time spent in the level previous; give that too.")
            known = self.held_for if self.seen_for is None else self.seen_for
            known_for = 0.0 if known is None else duration(known, "held_for", finite=False)
            is_settled = self.held_for is None or self.seen_for is not None
            least, longest = (
                self._dwell_times("min_dwell", 0.0),
                self._dwell_times("max_dwell", math.inf),
            )
            window = self.window()
            timed = {
                "held_for": [known_for],
                "min_dwell": least,
                "max_dwell": longest,
                "switch_window": [window],
            }
            elapsed = _clock_for(timed, cells) if elapsed is None else elapsed
            return Control(
                name=name,
                levels=self.rows,
                beta=0.0 if self.beta is None else amount(self.beta, "beta", any_units=True),
                norm=self.checked_norm(),
                previous=self.previous_level(),
                held_for=math.inf if is_settled else known_for,
                known_for=known_for,
                min_dwell=least,
                max_dwell=longest,
                max_switches=self._count("max_switches"),
                switch_window=window,
                forbidden=self._forbidden_pairs(),
                switch_cost=self.switch_cost_table(),
                cell_labels=cells,
                elapsed=elapsed,
                start_limit=self._start_limit(edges, cells, elapsed),
                is_cyclic=self.is_cyclic(),
            )

    def checked_norm(self) -> float:
        is_word = isinstance(self.norm, str | bool) or self.norm is None
        if is_word or (norm := number(self.norm, "norm")) not in (1, 2, math.inf):
            raise ValueError(f"norm must be 1, 2 or math.inf, not {self.norm!r}.")
        return norm

    def switch_costs(self) -> dict[tuple[int, int], Any]:
        """The costs as they were given, by pair of level indices."""
        if not isinstance(self.switch_cost, Mapping | None):
            raise ValueError(
                "switch_cost must be a dict by (from, to) pair, such as {(0, 1): 500}, not "
                f"{self.switch_cost}."
            )
        costs = {}
        for pair, cost in (self.switch_cost or {}).items():
            value = amount(cost, f"switch_cost[{pair}]", any_units=True)
            costs[self._pair(pair, "switch_cost", may_stay=value == 0)] = cost
        given = (units_of(cost) for cost in (self.beta, *costs.values()) if costs)
        if len(units := {str(own) for own in given if own is not None}) > 1:
            raise ValueError(f"beta and switch_cost mix the units {sorted(units)}. Convert them.")
        return costs

    def switch_cost_table(self) -> Floats | None:
        if self.switch_cost is None:
            return None
        table = np.zeros((len(self.levels), len(self.levels)))
        for pair, cost in self.switch_costs().items():
            table[pair] = number(cost, "switch_cost", any_units=True)
        return table

    def _count(self, name: str) -> int | None:
        if getattr(self, name) is None:
            return None
        most = amount(getattr(self, name), name)
        if most != int(most):
            raise ValueError(f"{name} must be a whole number, not {most}.")
        return int(most)

    def _start_limit(
        self, edges: Floats | None, cells: Sequence[Any] | None, elapsed: Floats | None
    ) -> StartLimit | None:
        """None too if no window has room for more starts than it may have."""
        if (limit := self._count("max_starts")) is None:
            return None
        assert edges is not None
        off, length = self.require_off(), self.window()
        windows = self.past.windows(length, Grid.from_edges(edges), cells, elapsed)
        # Where clocks go back at midnight, a day returns for an hour.
        windows = np.maximum.accumulate(windows)
        _, window, sizes = np.unique(windows, return_inverse=True, return_counts=True)
        room = (sizes + 1) // 2
        most = np.minimum(room, min(limit, len(window)))
        most[0] = min(int(room[0]), max(0, limit - self.past.starts_in(length)))
        return StartLimit(off, window, most) if np.any(most < room) else None

    def window(self) -> float | None:
        if self.switch_window is None:
            return None
        return _positive(duration(self.switch_window, "switch_window"), "switch_window")

    def _dwell_times(self, name: str, default: float) -> list[float] | None:
        """The time at each level. The `default` is the time that sets no limit."""

        def time(given: Any, what: str) -> float:
            length = duration(given, what, finite=default == 0)
            return length if default == 0 else _positive(length, what)

        given = getattr(self, name)
        if not isinstance(given, Mapping):
            return None if given is None else [time(given, name)] * len(self.levels)
        times = [default] * len(self.levels)
        for level, entry in given.items():
            times[self._index(level, f"the {name} key")] = time(entry, f"{name}[{level}]")
        return times

    def _forbidden_pairs(self) -> tuple[tuple[int, int], ...]:
        if self.forbidden is None:
            return ()
        pairs = self.forbidden if isinstance(self.forbidden, Iterable) else [self.forbidden]
        if isinstance(pairs, Mapping) and not all(pairs.values()):
            raise ValueError("forbidden must be a list of (from, to) pairs, not a dict of flags.")
        return tuple(self._pair(pair, "forbidden") for pair in pairs)

    def _pair(self, pair: Any, name: str, may_stay: bool = False) -> tuple[int, int]:
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            kind = "a list of" if name == "forbidden" else "a dict by"
            raise ValueError(f"{name} must be {kind} (from, to) pairs, but has {pair!r}.")
        source, target = (self._index(level, f"the {name} level") for level in pair)
        if source == target and not may_stay:
            raise ValueError(f"{name} has {pair!r}, which is no switch; the levels must differ.")
        return source, target

    def _index(self, level: Any, what: str) -> int:
        if is_pandas(level, "Series") and set(level.index) == set(range(len(level))):
            level = level.sort_index()
        parts = level if isinstance(level, tuple | list) or np.ndim(level) else [level]
        values = np.array([[number(part, what) for part in parts]])
        index = self.indices(values)[0] if values.shape[1] == self.rows.shape[1] else NO_LEVEL
        if index == NO_LEVEL:
            shown = ", ".join(f"{value:g}" for value in values[0])
            raise ValueError(f"{what} ({shown}) is not one of the levels {self.labels}.")
        return int(index)


def _positive(length: float, what: str) -> float:
    if length == 0:
        raise ValueError(f"{what} must be longer than 0. To set no limit, leave it out.")
    return length


def _clock_for(durations: dict[str, Any], cells: Sequence[Any] | None) -> Floats | None:
    """The elapsed time at the edges of `cells`, if one of the `durations` is measured in it."""
    for name, times in durations.items():
        if any(isinstance(time, Seconds) for time in times or ()):
            return require_clock(name, cells)
    return None


def require_clock(name: str, cells: Sequence[Any] | None) -> Floats:
    elapsed = None if cells is None else period_edges(cells)
    if elapsed is None:
        cause = describe_untimed(cells) if cells else ""
        raise ValueError(
            f"{name} is a timedelta or has units, which needs two or more periods labelled by "
            f"timestamps as the time= of a TVControl. {cause}{'Or give' if cause else 'Give'} "
            "a plain number: of periods, or in the units of a ContinuousSet."
        )
    return elapsed


def real_array(values: Any) -> Floats:
    """`values` as floats. NumPy alone would also convert strings, times and masked entries."""
    array = np.asarray(values)
    if array.dtype.kind in "OU" and array.ndim:
        array = np.reshape([number(entry, "each value") for entry in array.flat], array.shape)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(values):
        raise ValueError(f"the trajectory must be a sequence of numbers, not {values!r:.80}.")
    return array.astype(float)
