"""The terms that stand for the constraints ``c <= 0`` in the merit."""

from dataclasses import dataclass

import numpy as np

from ..compiled import Floats


@dataclass(frozen=True)
class AugmentedLagrangian:
    """``sum(max(0, multipliers + weight * c / scale) ** 2) / (2 * weight)``."""

    multipliers: Floats
    weight: float
    scale: Floats

    def estimates(self, constraints: Floats) -> Floats:
        """The multipliers for the next round."""
        return np.maximum(0.0, self.multipliers + self.weight * constraints / self.scale)

    def value(self, constraints: Floats) -> float:
        with np.errstate(over="ignore"):  # a trial that nearly diverges gets inf, and is rejected
            estimates = self.estimates(constraints)
            return float(estimates @ estimates) / (2 * self.weight)

    def gradient(self, constraints: Floats) -> Floats:
        return self.estimates(constraints) / self.scale


class Barrier:
    """Nothing for a feasible schedule, and inf for any other."""

    def value(self, constraints: Floats) -> float:
        return np.inf if constraints.max(initial=0.0) > 0 else 0.0

    def gradient(self, constraints: Floats) -> None:
        return None
