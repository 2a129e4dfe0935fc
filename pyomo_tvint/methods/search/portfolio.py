"""The methods of a search, in the order in which they get their turn."""

from typing import Any

from ..augmented_lagrangian import Multipliers
from ..base_run import BaseRun
from ..convex.outer_approximation import OuterApproximation
from ..cost_tables import CostTables
from ..fleet.by_stores import StoreDecomposition
from ..fleet.decompose import Decomposition
from ..local_search import Annealing, Descent, FinalCheck, Polishing, Restarts
from ..method import BaseMethod
from ..mixed_integer import SMALL_MILP
from ..neighbourhoods.branching import BranchAndBound, LastBranching, LinearRelaxation
from ..neighbourhoods.diving import Diving
from ..neighbourhoods.linearized import Linearization
from ..neighbourhoods.search import Neighbourhoods
from ..on_grid.search import GridRecursion
from ..on_grid.unit_by_unit import UnitByUnit
from ..relaxation.relax_and_round import RelaxAndRound
from ..run import Run
from ..through_time.cycles import Cycles
from ..through_time.search import BeamSearch

Portfolio = list[BaseMethod[Any]]


def portfolio(run: Run) -> Portfolio:
    methods: Portfolio = [
        CostTables(run),
        LinearRelaxation(run),
        Diving(run),
        Decomposition(run),
        Descent(run),
        GridRecursion(run),
        Multipliers(run, replaces_relaxation=True),
        RelaxAndRound(run),
        StoreDecomposition(run),
        UnitByUnit(run),
        BeamSearch(run),
        Cycles(run),
        Multipliers(run),
        Linearization(run),
        Polishing(run),
        GridRecursion(run, backs_up=True),
        OuterApproximation(run),
        Annealing(run),
        Restarts(run),
        BranchAndBound(run),
        Neighbourhoods(run),
        FinalCheck(run),
        LastBranching(run),
    ]
    # Building a large MILP only to learn its size would take many seconds.
    is_short = run.problem.grid.cells * len(run.problem.controls) <= SMALL_MILP
    if run.is_linear and is_short and run.mixed_integer.is_small:  # HiGHS solves it in a moment
        return _first(methods, CostTables, LinearRelaxation, Descent, BranchAndBound)
    if run.is_large_fleet:  # column generation is the faster way to solve its LP
        return _first(methods, Decomposition)
    return methods


def milp_portfolio(run: BaseRun) -> Portfolio:
    """For a model that is known only as a MILP."""
    methods: Portfolio = [
        LinearRelaxation(run),
        Diving(run),
        StoreDecomposition(run),
        BranchAndBound(run),
        Neighbourhoods(run),
        LastBranching(run),
    ]
    return _first(methods, BranchAndBound) if run.mixed_integer.is_small else methods


def _first(methods: Portfolio, *kinds: type) -> Portfolio:
    return sorted(methods, key=lambda method: type(method) not in kinds)
