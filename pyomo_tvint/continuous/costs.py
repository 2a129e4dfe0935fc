"""The scaling of the objective, so that the costs that matter are of a size that HiGHS resolves.

Which costs matter shows only in a solution, since a slack at a huge price may be used or not. So a
huge cost is capped at first. That only lowers the objective, so a bound stays true, and it changes
nothing while the column is zero. If a solution shows the scale to be wrong, the scale is changed.
"""

import numpy as np

from ..runtime.compiled import Floats, Ints
from ..runtime.tolerances import FEASIBILITY

_USUAL = 1e3  # HiGHS's tolerances are absolute, and suit costs of about this size
_CAP = 1e9
_VISIBLE = 10.0  # a smaller objective is not known to seven digits
_ERROR = 1e-6  # of HiGHS's objective


class Costs:
    """HiGHS is `given` the `true` costs times `scale`, capped where that is safe."""

    def __init__(self, true: Floats, lower: Floats, upper: Floats, size: float) -> None:
        self.true = true
        self._never_gains = np.where(true > 0, lower >= 0, upper <= 0)
        self.scale = min(_USUAL / size, self._largest_scale())

    def _largest_scale(self) -> float:
        """The scale at which the costs that may not be capped just reach the cap."""
        largest = float(np.abs(self.true[~self._never_gains]).max(initial=0.0))
        return _CAP / largest if largest else np.inf

    def given(self) -> Floats:
        scaled = self.true * self.scale
        return np.where(self._never_gains, scaled.clip(-_CAP, _CAP), scaled)

    def append(self, cost: float) -> float:
        """Add the cost of a column that is at least 0. Return the cost that HiGHS is given."""
        self.true = np.append(self.true, cost)
        self._never_gains = np.append(self._never_gains, cost >= 0)
        return min(cost * self.scale, _CAP)

    def delete(self, columns: Ints) -> None:
        self.true = np.delete(self.true, columns)
        self._never_gains = np.delete(self._never_gains, columns)

    def settled(self, primal: Floats) -> Floats:
        """`primal` with exact zeros where a huge price would magnify a rounding error."""
        is_expensive = np.abs(self.true) * self.scale > _USUAL**2
        return np.where(is_expensive & (np.abs(primal) <= FEASIBILITY), 0.0, primal)

    def fit(self, primal: Floats) -> bool:
        """Rescale if `primal` pays a capped cost, or too little to resolve. Return whether so."""
        highest = float(np.abs(self.true[primal != 0]).max(initial=0.0))
        if self._make_room_for(highest):
            return True
        paid = self._paid(primal)
        if paid * self.scale >= _VISIBLE:
            return False
        scale = min(_USUAL * _VISIBLE / paid, self._largest_scale(), _CAP / 4 / (highest or paid))
        if is_gain := scale > 4 * self.scale:
            self.scale = scale
        return is_gain

    def uncap(self) -> bool:
        """Remove all caps, which can make a program unbounded. Return whether there were any."""
        return self._make_room_for(float(np.abs(self.true).max(initial=0.0)))

    def _make_room_for(self, cost: float) -> bool:
        if is_capped := cost * self.scale > _CAP:
            self.scale = _CAP / 4 / cost
        return is_capped

    def error(self, primal: Floats) -> float:
        """By how much a bound may be too high, where the objective is too small to resolve."""
        return 0.0 if self._paid(primal) * self.scale >= _VISIBLE else _ERROR / self.scale

    def _paid(self, primal: Floats) -> float:
        """The size of the objective's terms; if all are zero, of the least that could be gained."""
        paid = np.abs(self.true * primal)[np.abs(primal) > FEASIBILITY].sum()
        gains = np.abs(self.true[~self._never_gains & (self.true != 0)])
        return float(paid or gains.min(initial=np.inf))
