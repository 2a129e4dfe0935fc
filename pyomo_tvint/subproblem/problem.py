"""What a subproblem is, and what a back end must do with it."""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np

from ..errors import MemoryLimitError
from ..runtime.compiled import Floats, Ints
from .rules.automaton import Rules, charge
from .rules.dwell import MaxDwell, MinDwell
from .rules.forms import BEFORE, Leeway, Rule, Run
from .rules.forms import NO_LEVEL as NO_LEVEL
from .rules.graph import LevelGraph
from .rules.switch_limit import SwitchLimit


@dataclass(frozen=True, eq=False)
class Switching:
    """What one control pays for a switch, and the rules that it obeys.

    Attributes
    ----------
    jump
        ``jump[k, l]`` is the cost of a switch from level k to level l; inf forbids it.
    additive
        The levels lie on a line, so a jump costs the sum of the steps between neighbours.
    previous
        The level before the first cell, or `NO_LEVEL`.
    own
        Of a widened control: the own level behind each level; see `Control.widened`. The dwell
        times and the switch limit see own levels only, and their tables are by own level.
    before
        Of a cyclic control: the own level that the last cell has if the first takes each level.
        The `graph` sees to that.
    """

    jump: Floats
    additive: bool = False
    previous: int = NO_LEVEL
    min_dwell: MinDwell | None = None
    max_dwell: MaxDwell | None = None
    switch_limit: SwitchLimit | None = None
    graph: LevelGraph | None = None
    own: Ints | None = None
    before: Ints | None = None

    @cached_property
    def entry(self) -> Floats:
        """The cost of each level as the first one."""
        if self.before is not None:
            return self.jump[self.before, np.arange(len(self.jump))]
        return np.zeros(len(self.jump)) if self.previous == NO_LEVEL else self.jump[self.previous]

    @property
    def keyword_rules(self) -> list[MinDwell | MaxDwell | SwitchLimit]:
        return [
            rule for rule in (self.min_dwell, self.max_dwell, self.switch_limit) if rule is not None
        ]

    @property
    def rules(self) -> list[Rule]:
        return [*self.keyword_rules, *([self.graph] if self.graph else [])]

    @property
    def has_memory(self) -> bool:
        """Whether the next level depends on more than the present one."""
        return bool(self.min_dwell or self.max_dwell or self.switch_limit or self.graph)

    @property
    def reach(self) -> Ints | None:
        """The earliest end of a run, by its first cell and its own level."""
        return None if self.min_dwell is None else self.min_dwell.ends[:BEFORE]

    @cached_property
    def _packed(self) -> Rules | None:
        return Rules.of([self]) if self.has_memory else None

    def describe(self) -> list[str]:
        """The keywords of the rules that restrict the control."""
        stated = {"previous": self.previous != NO_LEVEL, "forbidden": np.isinf(self.jump).any()}
        return [name for name in stated if stated[name]] + [rule.describe() for rule in self.rules]

    def charge(self, paths: Ints) -> Floats:
        """The switching cost of each row of level indices; inf if it breaks a rule."""
        totals = np.zeros(len(paths))
        charge(np.ascontiguousarray(paths), self.jump, self.entry, self._packed, totals)
        return totals

    def confine(self, leeway: Leeway, levels: Ints) -> None:
        """Keep the switches between segments that have these `levels` within the rules."""
        if not (rules := self.rules):
            return
        levels = levels if self.own is None else self.own[levels]
        bounds = [0, *(np.flatnonzero(levels[1:] != levels[:-1]) + 1).tolist(), len(levels)]
        first, stop = bisect_left(bounds, leeway.free.start), bisect_left(bounds, leeway.free.stop)
        for begin, end in pairwise(bounds[first - 1 : stop + 1]):
            continues = begin == 0 and levels[0] == self.previous
            run = Run(begin, end, levels[begin], BEFORE if continues else leeway.edges[begin])
            for rule in rules:
                rule.confine(leeway, run)


class Transitions:
    """The modes that a group of controls has in a cell, and the moves between them.

    Mode k sets control c to its level ``modes[k, c]``. The modes are sorted.
    """

    def __init__(self, controls: Sequence[Switching], modes: Ints) -> None:
        self.controls = tuple(controls)
        self.modes = modes
        self.has_memory = any(control.has_memory for control in controls)
        if len(controls) == 1 and len(modes) == len(controls[0].jump):
            (only,) = controls
            self.additive, self.jump, self.entry = only.additive, only.jump, only.entry
        else:
            pairs = list(zip(controls, modes.T, strict=True))
            self.additive = False
            self.jump = np.sum([c.jump.take(k, 0).take(k, 1) for c, k in pairs], axis=0)
            self.entry = np.sum([c.entry[k] for c, k in pairs], axis=0)
        self._uncounted: Transitions | None = None
        # The levels of a widened control mean nothing without its graph.
        if any(c.switch_limit or c.max_dwell or (c.graph and c.own is None) for c in controls):
            loose = [
                replace(
                    c, switch_limit=None, max_dwell=None, graph=None if c.own is None else c.graph
                )
                for c in controls
            ]
            self._uncounted = Transitions(loose, modes)

    @cached_property
    def rules(self) -> Rules:
        """The rules of the controls, for the kernels of `rules.automaton`."""
        return Rules.of(self.controls)

    @property
    def uncounted(self) -> "Transitions":
        """The same moves without the rules that multiply the states, as far as they can go."""
        return self._uncounted or self

    def within_switch_limits(self, path: Ints) -> bool:
        return all(
            control.charge(levels[path][None])[0] < np.inf
            for control, levels in zip(self.controls, self.modes.T, strict=True)
        )


class Subproblem(NamedTuple):
    """Choose a mode ``path[i]`` for each cell i, so as to minimize::

        sum(cost[i, path[i]]) + entry[path[0]] + sum(jump[path[i], path[i + 1]])

    subject to the switching rules and ``sum(usage[i, path[i]]) <= budget``. An infinite cost
    rules a mode out. The path `current` obeys the rules and uses no budget; it is needed only
    where there is a budget.
    """

    cost: Floats
    usage: Ints
    transitions: Transitions
    current: Ints

    def value(self, path: Ints) -> float:
        moves = self.transitions
        switching = moves.entry[path[0]] + moves.jump[path[:-1], path[1:]].sum()
        return float(self.cost[np.arange(len(path)), path].sum() + switching)

    def magnitude(self) -> float:
        """The largest finite coefficient, against which differences in value are judged."""
        tables = (self.cost, self.transitions.jump)
        return max(float(np.abs(t[np.isfinite(t)]).max(initial=0.0)) for t in tables)


class Limits(NamedTuple):
    """What a back end may spend: `memory` in bytes; `check` raises when it is time to stop."""

    memory: float = 800e6
    check: Callable[[], None] = lambda: None

    def require(self, size: float) -> None:
        """Refuse, before allocating, what does not fit."""
        if size > self.memory:
            raise MemoryLimitError(
                f"The subproblem needs at least {size / 1e6:,.0f} MB, and the option memory_limit "
                f"is {self.memory / 1e6:,g} MB. Raise memory_limit, or lower the option radius "
                "(the budget, in solve_subproblem) or the number of cells."
            )


class Solver(Protocol):
    """One subproblem, ready to be solved for several budgets."""

    def solve(self, budget: int | None) -> Ints | None:
        """An optimal path, or None if the rules admit none. A `budget` of None sets no limit."""


Backend = Callable[[Subproblem, Limits], Solver]
