"""The methods of a search, in the order in which they get their turn."""

import math
from typing import NamedTuple

from ..augmented_lagrangian import Multipliers
from ..convex.outer_approximation import OuterApproximation
from ..fleet.decompose import Decomposition, HeldDecomposition
from ..local_search import Annealing, Descent, FinalCheck, Polishing, Restarts
from ..method import Method
from ..neighbourhoods.branching import BranchAndBound, LinearRelaxation, Proof
from ..neighbourhoods.diving import Diving
from ..neighbourhoods.linearized import Linearization
from ..neighbourhoods.search import Neighbourhoods
from ..relaxation.relax_and_round import RelaxAndRound
from ..run import Run
from ..settings import FAIR_GAP, GOOD_GAP
from ..through_time.search import BeamSearch


class Entry(NamedTuple):
    """At an effort of 1, the `method` rests once the `gap` is proved.

    It also rests if a search of the whole horizon has found a feasible schedule, and the proved
    gap is at most `backs_up`. If it is called `once`, that holds for any effort.
    """

    method: Method
    gap: float = GOOD_GAP
    backs_up: float = -math.inf
    once: bool = False


def portfolio(run: Run) -> list[Entry]:
    always = math.inf
    relaxation = Entry(LinearRelaxation(run), backs_up=always, once=True)
    decomposition = Entry(Decomposition(run))
    descent = Entry(Descent(run), backs_up=always, once=True)
    diving = Entry(Diving(run), backs_up=always, once=True)
    neighbourhoods = Entry(Neighbourhoods(run), backs_up=FAIR_GAP)
    if run.is_small_milp:  # HiGHS closes the gap sooner than any search would begin to
        opening = [relaxation, descent, Entry(BranchAndBound(run), gap=0.0), decomposition]
    elif run.is_large_fleet:  # column generation is the faster way to solve its LP
        opening = [decomposition, relaxation, diving, descent]
    else:
        opening = [relaxation, diving, decomposition, descent]
    return [
        *opening,
        Entry(Multipliers(run, replaces_relaxation=True), backs_up=always),
        Entry(RelaxAndRound(run), backs_up=always),
        Entry(BeamSearch(run)),
        Entry(Multipliers(run), backs_up=always),
        Entry(Linearization(run), backs_up=always),
        Entry(Polishing(run), once=run.is_linear and run.equations.is_alone),
        *[Entry(OuterApproximation(run))] * (run.settings.rel_gap is not None),
        Entry(Annealing(run), backs_up=always),
        Entry(Restarts(run), backs_up=always),
        neighbourhoods._replace(once=True),  # the root node's bound may spare all further sweeps
        *[Entry(BranchAndBound(run), backs_up=FAIR_GAP)] * (not run.is_small_milp),
        neighbourhoods,
        Entry(HeldDecomposition(run), gap=FAIR_GAP),
        Entry(Proof(run)),
        *[Entry(OuterApproximation(run))] * (run.settings.rel_gap is None),
        Entry(FinalCheck(run), gap=0.0),
    ]
