"""IPOPT, through CasADi: the relaxation of a nonlinear model, and its elastic NLP.

Importing this module loads CasADi, so others import it on first use.
"""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import casadi
import numpy as np

from ..runtime.clock import Clock, spend
from ..runtime.compiled import Floats, Ints
from .corners import FREE, on_exact_tables
from .symbolic import Graph, Mixture, column, mixed
from .transcription import Optimum, TerminationStatus, Transcription

logger = logging.getLogger(__name__)

_COLD = {
    "option_file_name": "",  # or it reads an ipopt.opt in the working folder
    "print_level": 0,
    "sb": "yes",
    "mu_strategy": "adaptive",
    "max_iter": 300,  # beyond that it has lost its way, and its point serves as well as a later one
    "bound_relax_factor": 0.0,  # the bounds must hold as the user wrote them
    "acceptable_iter": 5,
    "diverging_iterates_tol": 1e15,
    # MUMPS's own scaling can make one factorization take seconds, where a guess has many zeros.
    "mumps_scaling": 0,
    "mumps_permuting_scaling": 0,
    # At the default, MUMPS can put off the pivots of a long chain until they form one dense
    # matrix, which takes minutes that no clock can end. IPOPT raises this if a solve is inexact.
    "mumps_pivtol": 1e-10,
    "mumps_pivot_order": 0,  # AMD, whose analysis is the quickest for chains in time
}
# The elastic NLP gives the answer, whose rows must hold in the user's units.
_TIGHT = {"constr_viol_tol": 1e-9, "acceptable_constr_viol_tol": 1e-6}
# A relaxation is only rounded, and on a singular arc the last digits take a hundred iterations.
_LOOSE = {"tol": 1e-7, "acceptable_tol": 1e-4}
_WARM = {
    "warm_start_init_point": "yes",
    "mu_strategy": "monotone",
    "mu_init": 1e-3,
    "max_iter": 100,
    "min_refinement_steps": 0,
    "warm_start_bound_push": 1e-2,
    "warm_start_slack_bound_push": 1e-2,
    "warm_start_mult_bound_push": 1e-3,
}
# Measured nanoseconds for one iteration: in all, for each row and column, and for each instruction.
_ITERATION_WORK, _ENTRY_WORK, _INSTRUCTION_WORK = 4e5, 1e3, 30
_CALL_WORK = 2e4  # for a value of a Python function, which a line search on a kink asks for often
_WEIGHT_WORK = 5e4  # for building the graph of one level in one cell
_SOLVED = "Solve_Succeeded", "Solved_To_Acceptable_Level", "Feasible_Point_Found"
_FEASIBLE = 1e-6  # what IPOPT's status leaves open, its last point must show to this accuracy
_ROOM = 1e-9  # on each side of an equality that may be redundant; far below any tolerance
_ELASTIC_COST = 100.0  # the steepest gradient that IPOPT does not scale down


_graphs = threading.RLock()


@contextmanager
def _one_graph_at_a_time() -> Iterator[None]:
    """CasADi's graphs share their constants, and two threads that build one can abort Python."""
    with _graphs:
        yield


class _Watch(casadi.Callback):
    """Asks the clock at every iteration. CasADi would print what that raises, so it is kept."""

    def __init__(self) -> None:
        super().__init__()
        self.begin(Clock())
        self.construct("watch", {})

    def begin(self, clock: Clock) -> None:
        self._clock, self.has_iterated = clock, False
        self.raised: BaseException | None = None

    def get_n_in(self) -> int:
        return casadi.nlpsol_n_out()

    def get_sparsity_in(self, index: int) -> Any:
        return casadi.Sparsity(0, 0)

    def eval(self, arguments: list[Any]) -> list[int]:
        self.has_iterated = True
        try:
            self._clock.check()
        except BaseException as error:
            self.raised = error
        return [int(self.raised is not None)]


class _Ipopt:
    """One NLP, for cold starts and for warm ones.

    The graph's lifted variables and their rows come last. Callers see only the multipliers of
    those rows, at the very end of a `dual`.
    """

    def __init__(
        self, nlp: dict[str, Any], graph: Graph, model: Transcription, **options: float
    ) -> None:
        variables = casadi.vertcat(nlp["x"], graph.lifted)
        sizes = casadi.SX.sym("sizes", variables.numel())
        lifted_sizes = column(sizes.nonzeros()[nlp["x"].numel() :])
        links = (graph.definitions - graph.lifted) / lifted_sizes
        functions = [nlp["f"], casadi.vertcat(nlp["g"], links)]
        objective, rows = casadi.substitute(functions, [variables], [sizes * variables])
        self._nlp = {
            "x": variables,
            "p": casadi.vertcat(nlp["p"], sizes),
            "f": objective,
            "g": rows,
        }
        self._graph, self._options, self._watch = graph, options, _Watch()
        self._solvers: dict[bool, Any] = {}
        self._has_hessian = not model.callbacks
        size, instructions = nlp["x"].numel() + nlp["g"].numel(), len(model.tape.code)
        self._work = _ITERATION_WORK + _ENTRY_WORK * size + _INSTRUCTION_WORK * instructions

    @_one_graph_at_a_time()
    def _solver(self, is_warm: bool, clock: Clock) -> Any:
        if is_warm not in self._solvers:
            clock.check()
            hessian = {"hessian_approximation": "exact" if self._has_hessian else "limited-memory"}
            options = {
                "ipopt": _COLD | self._options | hessian | (_WARM if is_warm else {}),
                "print_time": False,
                "show_eval_warnings": False,
                "calc_lam_p": False,
                "no_nlp_grad": True,
                "iteration_callback": self._watch,
            }
            if other := self._solvers.get(not is_warm):  # its derivatives were costly to build
                shared = {"grad_f": "nlp_grad_f", "jac_g": "nlp_jac_g"}
                shared |= {"hess_lag": "nlp_hess_l"} if self._has_hessian else {}
                options |= {option: other.get_function(name) for option, name in shared.items()}
            self._solvers[is_warm] = casadi.nlpsol("nlp", "ipopt", self._nlp, options)
        return self._solvers[is_warm]

    def lifted_at(self, model: Transcription, primal: Floats) -> Floats:
        slots = self._graph.lifted_slots
        values = model.slots_at(primal[: len(model.lower)])[slots] if len(slots) else np.zeros(0)
        return np.where(np.isfinite(values), values, 1.0)

    def solve(
        self,
        clock: Clock,
        sizes: Floats,
        lifted: Floats,
        dual: Floats | None = None,
        **arguments: Floats,
    ) -> Optimum:
        """IPOPT works on the first variables divided by their `sizes`.

        `lifted` is the start of the graph's own variables.
        """
        columns, rows, zeros = len(arguments["x0"]), len(arguments["lbg"]), np.zeros(len(lifted))
        lifted_sizes = np.exp2(np.log2(np.abs(lifted).clip(1)).round())
        sizes = np.concatenate([sizes, np.ones(columns - len(sizes)), lifted_sizes])
        for name, last in ("x0", lifted), ("lbx", zeros - np.inf), ("ubx", zeros + np.inf):
            arguments[name] = np.append(arguments[name], last) / sizes
        lower, upper = (np.append(arguments[name], zeros) for name in ("lbg", "ubg"))
        # Redundant rows and fixed controls can leave no more variables than equalities. IPOPT
        # would refuse that, or ignore the objective. It counts a narrow range as no equality.
        if np.sum(lower == upper) >= np.sum(arguments["lbx"] < arguments["ubx"]):
            room = np.where(lower == upper, _ROOM * (1 + np.abs(upper)), 0.0)
            lower, upper = lower - room, upper + room
        arguments |= {"p": np.append(arguments["p"], sizes), "lbg": lower, "ubg": upper}
        if dual is not None:
            of_rows, of_columns, of_links = np.split(dual, [rows, rows + columns])
            arguments["lam_g0"] = np.append(of_rows, of_links * lifted_sizes)
            arguments["lam_x0"] = np.append(of_columns, zeros) * sizes
        solver = self._solver(dual is not None, clock)
        self._watch.begin(clock)
        calls = self._graph.calls
        found = {name: value.full().ravel() for name, value in solver(**arguments).items()}
        self._graph.raise_failure()
        if self._watch.raised:
            raise self._watch.raised
        clock.check()
        facts = solver.stats()
        of_rows, of_columns = found["lam_g"], found["lam_x"] / sizes
        dual = np.concatenate([of_rows[:rows], of_columns[:columns], of_rows[rows:] / lifted_sizes])
        violation = np.maximum(lower - found["g"], found["g"] - upper).max(initial=0.0)
        # If IPOPT has not begun, the count is that of an earlier solve, or was never set.
        iterations = facts["iter_count"] if self._watch.has_iterated else 0
        return Optimum(
            termination=_termination(facts, violation, np.abs(found["x"]).max(initial=0.0)),
            primal=(found["x"] * sizes)[:columns],
            dual=np.where(np.isfinite(dual), dual, 0.0),
            objective=np.inf if np.isnan(found["f"]) else found["f"].item(),
            work=self._work * (iterations + 3) + _CALL_WORK * (self._graph.calls - calls),
        )


def _termination(facts: dict[str, Any], violation: float, largest: float) -> TerminationStatus:
    """Judge a solve by IPOPT's status, and by its point's `violation` and `largest` entry.

    The result is never `INFEASIBLE`: IPOPT finds only a local minimum of the violation, which
    proves nothing.
    """
    status = facts["return_status"]
    if status in _SOLVED:
        return TerminationStatus.OPTIMAL
    # Either no further digit can be had, or the problem is badly scaled.
    if status == "Search_Direction_Becomes_Too_Small" and violation <= _FEASIBLE:
        return TerminationStatus.OPTIMAL
    # This says only that a variable has become huge, as an unstable state does too.
    if status == "Diverging_Iterates" and violation <= _FEASIBLE * largest:
        objectives = facts["iterations"]["obj"]
        if objectives[-1] < objectives[0]:
            return TerminationStatus.UNBOUNDED
    logger.debug("IPOPT ended with the status %s.", status)
    return TerminationStatus.UNFINISHED


class RelaxedNlp:
    """The relaxation in which each of the `choices` is a convex combination of its levels.

    A choice is the columns of one control in one cell, with the control's levels. The weights of
    the levels come after the model's columns, and their rows after the model's rows.
    """

    @_one_graph_at_a_time()
    def __init__(self, model: Transcription, choices: Sequence[tuple[Ints, Floats]]) -> None:
        symbols = casadi.SX.sym("x", len(model.lower)).nonzeros()
        columns, shares, sums, totals = list(symbols), [], [], []
        for control_columns, levels in choices:
            spend(_WEIGHT_WORK * len(levels))
            weights = casadi.SX.sym("w", len(levels)).nonzeros()
            shares += weights
            ones, *components = (
                casadi.SX(row).nonzeros() for row in [np.ones(len(levels)), *levels.T]
            )
            sums.append(mixed(Mixture(weights, ones)))
            totals.append(ones[0])
            for place, values in zip(control_columns.tolist(), components, strict=True):
                columns[place] = Mixture(weights, values)
                sums.append(mixed(columns[place]))
                totals.append(symbols[place])
        graph, scale = Graph(model, columns), casadi.SX.sym("scale")
        nlp = {
            "x": casadi.vcat(symbols + shares),
            "p": casadi.vertcat(graph.parameters, scale),
            "f": scale * graph.objective,
            "g": casadi.vertcat(graph.rows, column(sums) - column(totals)),
        }
        self._ipopt, self._links = _Ipopt(nlp, graph, model, **_LOOSE), np.zeros(len(sums))

    def solve(
        self, model: Transcription, clock: Clock, guess: Floats, lower: Floats, upper: Floats
    ) -> Optimum:
        """`guess` and the bounds cover the weights too; the multipliers are the model's own."""
        scale, rows, columns = 1 / model.steepness, len(model.row_lower), len(model.lower)
        found = self._ipopt.solve(
            clock,
            model.sizes,
            self._ipopt.lifted_at(model, guess),
            x0=guess,
            p=np.append(model.slots[model.parameters], scale),
            lbx=lower,
            ubx=upper,
            lbg=np.append(model.row_lower, self._links),
            ubg=np.append(model.row_upper, self._links),
        )
        assert found.dual is not None
        dual = np.append(found.dual[:rows], found.dual[rows + len(self._links) :][:columns])
        return found._replace(dual=dual / scale, objective=found.objective / scale)


class ElasticNlp:
    """The model at given controls, with a linear term added and rows that yield at a price.

    An `Optimum` of it has the elastic variables after the columns of the model. Further rows, which
    yield too, keep the arguments of linear tables on the pieces where they are held.
    """

    @_one_graph_at_a_time()
    def __init__(self, model: Transcription) -> None:
        controls = casadi.SX.sym("u", model.controls)
        others = casadi.SX.sym("x", len(model.lower) - model.controls)
        graph = Graph(model, controls.nonzeros() + others.nonzeros(), model.controls, may_hold=True)
        self._axes = graph.axes
        is_two_sided = np.append(np.isfinite(model.row_lower), np.ones(len(graph.axes.slots), bool))
        rows = len(is_two_sided)
        above, below = casadi.SX.sym("above", rows), casadi.SX.sym("below", int(is_two_sided.sum()))
        give = casadi.SX(above)
        give[np.flatnonzero(is_two_sided).tolist(), 0] -= below
        scale, softness = casadi.SX.sym("scale"), casadi.SX.sym("softness", rows)
        slopes = casadi.SX.sym("slopes", others.numel())
        elastic = casadi.vertcat(above, below)
        nlp = {
            "x": casadi.vertcat(others, elastic),
            "p": casadi.vertcat(graph.parameters, controls, scale, slopes, softness, graph.pieces),
            "f": scale * (graph.objective + casadi.dot(slopes, others))
            + _ELASTIC_COST * casadi.sum1(elastic),
            "g": casadi.vertcat(graph.rows, graph.positions) - softness * give,
        }
        self._ipopt, self._elastic = _Ipopt(nlp, graph, model, **_TIGHT), np.zeros(elastic.numel())

    def solve(
        self,
        model: Transcription,
        clock: Clock,
        guess: Floats,
        prices: Floats,
        near: Optimum | None = None,
        slopes: Floats | None = None,
    ) -> Optimum:
        """At the controls in `guess`, from its other columns or from an earlier answer `near`."""
        scale, first, rows, axes = 1 / model.steepness, model.controls, len(prices), self._axes
        slopes = np.zeros(len(guess)) if slopes is None else slopes
        data = model.slots[model.parameters], guess[:first], [scale], slopes[first:]
        held = len(axes.slots)

        def on_pieces(pieces: Ints, softness: float, near: Optimum | None) -> Optimum:
            start, dual = np.append(guess[first:], self._elastic), None
            if near is not None and near.primal is not None and near.dual is not None:
                parts = near.dual[:rows], np.zeros(held), near.dual[rows + first :]
                start, dual = near.primal[first:], scale * np.concatenate(parts)
            yielding = _ELASTIC_COST / (scale * prices), np.full(held, softness)
            lower, upper = axes.limits(pieces)
            found = self._ipopt.solve(
                clock,
                model.sizes[first:],
                self._ipopt.lifted_at(model, np.append(guess[:first], start)),
                dual,
                x0=start,
                p=np.concatenate([*data, *yielding, pieces]),
                lbx=np.append(model.lower[first:], self._elastic),
                ubx=np.append(model.upper[first:], self._elastic + np.inf),
                lbg=np.append(model.row_lower, lower),
                ubg=np.append(model.row_upper, upper),
            )
            assert found.primal is not None and found.dual is not None
            parts = found.dual[:rows], np.zeros(first), found.dual[rows + held :]
            return found._replace(
                primal=np.append(guess[:first], found.primal),
                dual=np.concatenate(parts) / scale,
                objective=found.objective / scale,
            )

        rounded = on_pieces(np.full(held, FREE), 1.0, near)
        if held == 0 or rounded.termination is TerminationStatus.UNBOUNDED:
            return rounded
        return on_exact_tables(model, axes, on_pieces, rounded)
