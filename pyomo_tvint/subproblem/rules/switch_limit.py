"""A limit on the number of switches."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...runtime.compiled import Bools, Ints
from ...runtime.lean import inlined
from .forms import BROKEN, Flow, Leeway, Rows, Run


class SwitchLimit(NamedTuple):
    """At most `most` switches enter the cells of a window, the one from `previous` included.

    The window of cell i stops at the edge ``ends[i, 0]``.
    """

    ends: Ints
    most: int

    def describe(self) -> str:
        return "max_switches" + " per switch_window" * int(self.ends[0, 0] < self.ends[-1, 0])

    def singles_out(self, levels: int) -> Bools:
        return np.ones(levels, bool)

    def rows(self, flow: Flow) -> list[Rows]:
        stops, window = np.unique(self.ends[:-1, 0], return_inverse=True)
        size = flow.now.shape[0]
        entries = np.ones(size), (window.repeat(size // len(window)), np.arange(size))
        within = sparse.csr_matrix(entries)
        most = np.full(len(stops), float(self.most))
        return [Rows(within @ flow.now * 0, within @ flow.entering, most)]

    def confine(self, leeway: Leeway, run: Run) -> None:
        """A switch stays in its window."""
        stops = self.ends[:, 0]
        if stops[0] < stops[-1]:
            stop = stops[leeway.edges[run.end]]
            last = stop if stop == stops[-1] else stop - 1
            leeway.keep_between(run.end, int(stops.searchsorted(stop)), last)


@inlined
def switch_limit_step(
    most: int, spare: int, switches: bool, until: int, window_end: int, later_end: int
) -> int:
    """The switches to spare at the edge `until`, as far as its window has cells to use them in.

    The run's window stops at `window_end`, and that of the cell `until` at `later_end`.
    """
    if switches and spare == 0:
        return BROKEN
    return min(spare - switches if until < window_end else most, later_end - until)
