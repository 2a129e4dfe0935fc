"""The costs of a linear program as HiGHS gets them: those that count are of a size that it sees.

Which ones count shows only in a solution, since a slack at a huge price may be used or not. So a
huge cost is capped at first. That only lowers the objective, so a bound stays true, and it changes
nothing while the column is zero. If a solution shows the scale to be wrong, it is changed.
"""

import numpy as np

from ..runtime.compiled import Floats, Ints

_USUAL = 1e3  # HiGHS's tolerances are absolute, and suit costs of about this size
_CAP = 1e9
_VISIBLE = 10.0  # a smaller objective is not known to seven digits
_ERROR = 1e-6  # of HiGHS's objective
_ZERO = 1e-9  # of a column


class Costs:
    """HiGHS is `given` the `true` ones times `scale`."""

    def __init__(self, true: Floats, lower: Floats, upper: Floats, size: float) -> None:
        self.true = true
        self._never_gains = np.where(true > 0, lower >= 0, upper <= 0)
        self.scale = min(_USUAL / size, self._largest_scale())

    def _largest_scale(self) -> float:
        """A cost by which the objective can gain may not be capped."""
        largest = float(np.abs(self.true[~self._never_gains]).max(initial=0.0))
        return _CAP / largest if largest else np.inf

    def given(self) -> Floats:
        scaled = self.true * self.scale
        return np.where(self._never_gains, scaled.clip(-_CAP, _CAP), scaled)

    def append(self, cost: float) -> float:
        """For a column that is at least 0. Returns what HiGHS is given."""
        self.true = np.append(self.true, cost)
        self._never_gains = np.append(self._never_gains, cost >= 0)
        return min(cost * self.scale, _CAP)

    def delete(self, columns: Ints) -> None:
        self.true = np.delete(self.true, columns)
        self._never_gains = np.delete(self._never_gains, columns)

    def settled(self, primal: Floats) -> Floats:
        """Without the rounding errors that a huge price would magnify."""
        is_expensive = np.abs(self.true) * self.scale > _USUAL**2
        return np.where(is_expensive & (np.abs(primal) <= _ZERO), 0.0, primal)

    def fit(self, primal: Floats) -> bool:
        """Change the scale if `primal` pays a capped cost, or too little to see. Whether it did."""
        highest = float(np.abs(self.true[primal != 0]).max(initial=0.0))
        if highest * self.scale > _CAP:
            self.scale = _CAP / 4 / highest
            return True
        paid = self._paid(primal)
        if paid * self.scale >= _VISIBLE:
            return False
        scale = min(_USUAL * _VISIBLE / paid, self._largest_scale(), _CAP / 4 / (highest or paid))
        if is_gain := scale > 4 * self.scale:
            self.scale = scale
        return is_gain

    def uncap(self) -> bool:
        """A cap can make a program unbounded. Whether there was one."""
        highest = float(np.abs(self.true).max(initial=0.0))
        if is_capped := highest * self.scale > _CAP:
            self.scale = _CAP / 4 / highest
        return is_capped

    def error(self, primal: Floats) -> float:
        """By how much a bound may be too high, if that shows in the objective at `primal`."""
        return 0.0 if self._paid(primal) * self.scale >= _VISIBLE else _ERROR / self.scale

    def _paid(self, primal: Floats) -> float:
        """The size of the objective's terms; if all are zero, of the least that could be gained."""
        paid = np.abs(self.true * primal)[np.abs(primal) > _ZERO].sum()
        gains = np.abs(self.true[~self._never_gains & (self.true != 0)])
        return float(paid or gains.min(initial=np.inf))
