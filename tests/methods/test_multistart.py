"""How the outcomes of several starts are joined."""

import pytest

from pyomo_tvint.methods.search.multistart import best_of
from pyomo_tvint.methods.settings import Outcome
from pyomo_tvint.runtime.status import Status


@pytest.mark.parametrize(
    ("figures", "joined"), [([1.0, None, 3.0, 2.0], (3.0, 1.0)), ([None] * 4, (None, None))]
)
def test_the_largest_bound_and_the_least_relaxed_value_count(figures, joined):
    best = best_of([Outcome(None, Status.CONVERGED, bound=each, relaxed=each) for each in figures])
    assert (best.bound, best.relaxed) == joined
