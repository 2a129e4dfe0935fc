"""Saying what is wrong with a model, or where a simulation of its start first went wrong."""

from typing import Any

import numpy as np
from pyomo.dae import DerivativeVar

from ..errors import ModelError
from ..runtime.compiled import Floats, Ints
from ..runtime.tolerances import ROUNDING
from ..simulation.program import FIRST, SIZE
from ..tape import opcodes as op
from ..tape.callbacks import Callbacks
from ..tape.interpreter import forward
from .data import Data
from .equations import Equations
from .reduction import Reduction
from .survey import names

_FINITE = 1.0  # in place of an infinite datum, it shows whether a row is defined otherwise
_ADVICE = "Give the control another start, try the option starts, or check the model there."


def diagnose(reduction: Reduction, values: Floats, block: int) -> str:
    """`values` are the slots after the simulation, and `block` is where Newton failed, or -1."""
    equations, program, ordering = reduction.equations, reduction.program, reduction.ordering
    for call in program.code[program.code[:, op.OPCODE] >= op.CALL] if block < 0 else ():
        arguments, result = values[call[op.A] : call[op.OUT]], values[call[op.OUT]]
        if np.isfinite(arguments).all() and not np.isfinite(result):
            name = equations.callbacks[call[op.OPCODE] - op.CALL].name
            return f"{name} returned NaN or infinity at the start. {_ADVICE}"
    failed = np.flatnonzero(~np.isfinite(values[equations.layout.unknowns][ordering.columns]))
    if block >= 0:
        first, size = program.blocks[block, [FIRST, SIZE]]
        rows = reduction.implicit_rows[first : first + size]
        places = np.flatnonzero(np.isin(ordering.rows, rows))
        if len(failed) == 0 or failed[0] >= places[0]:
            return (
                f"Newton's method failed at the start{_culprits(reduction, places)}. They may have "
                "no solution there, or be singular, as is a DAE of index 2 or more. "
                "Initial values near the solution may help. "
                f"{_ADVICE}"
            )
    if len(failed):
        return (
            "The simulation diverges (NaN or infinity) at the start"
            f"{_culprits(reduction, failed[:1])}. {_ADVICE} A finer grid or an implicit scheme "
            "helps unstable steps."
        )
    outputs = np.append(len(equations.rows), reduction.side)
    broken = outputs[~np.isfinite(values[equations.tape.results(outputs)])]
    return f"{equations.component(broken[0]).name} is NaN or infinite at the start. {_ADVICE}"


def _culprits(reduction: Reduction, places: Ints) -> str:
    equations, ordering = reduction.equations, reduction.ordering
    variables = [equations.layout.variables[column] for column in ordering.columns[places]]
    constraints = [equations.component(row) for row in ordering.rows[places]]
    first = min(map(equations.locate, variables), key=lambda at: (at.label is None, at.order))
    time = "" if first.label is None else f", at time {first.label}"
    return f"{time}, solving {names(constraints)} for {names(variables)}"


class Neutral:
    """Stands in for a user's function where its value does not matter."""

    name = ""

    def value(self, arguments: Floats) -> float:
        return 0.731  # nothing is likely to cancel it

    def gradient(self, arguments: Floats) -> Floats:
        return np.zeros(len(arguments))


def lifted_rows(data: Data) -> Ints:
    """Those whose limit is infinite. Any other infinity that spoils a row is refused."""
    if np.isfinite(data.slots).all():
        return np.zeros(0, np.int64)
    equations, layout, tape = data.equations, data.equations.layout, data.equations.tape
    callbacks, results = Callbacks([Neutral() for _ in equations.callbacks]), []
    for value in (0.5, -0.5):  # an infinite coefficient shows by following this sign
        slots = data.padded(tape.slots)
        slots[1 : layout.unknowns.stop] = value
        is_infinite = np.isinf(slots)
        for limit in (np.inf, _FINITE):
            slots[is_infinite] = np.sign(slots[is_infinite]) * limit
            forward(tape.code, 0, len(tape.code), slots, callbacks.handle)
            results.append(slots[equations.results])
    is_limit = np.append(~equations.is_equality[:-1], False)
    is_lifted = is_limit & np.isneginf(results[::2])
    is_harmless = np.isfinite(results[::2]) | is_lifted
    is_spoiled = (~is_harmless & np.isfinite(results[1::2])).any(axis=0)
    rows, leaves = tape.uses(layout.inputs.start, layout.size)
    is_culprit = is_spoiled[rows] & is_infinite[leaves]
    if is_culprit.any():
        row, leaf = rows[is_culprit][0], leaves[is_culprit][0] - layout.inputs.start
        inputs = layout.fixed + layout.parameters
        raise ModelError(
            f"{inputs[leaf] if leaf < len(inputs) else 'A number'} in "
            f"{equations.component(row).name} is infinite, which only a limit that always holds "
            "may be. Check the data."
        )
    return np.intersect1d(np.flatnonzero(is_lifted.any(axis=0)), rows[is_infinite[leaves]])


def crossed_bounds(data: Data) -> str:
    """The sentence for a variable that has no value within its bounds, if there is one."""
    lower, upper = data.bounds[: len(data.equations.layout.variables)].T
    room = data.tolerances.inequality + ROUNDING * np.nan_to_num(np.abs(upper), posinf=0.0)
    least, most = lower - room, upper + room
    for index in np.flatnonzero(np.where(data.is_integer, np.ceil(least), least) > most):
        return (
            f"{data.variables[index].name} can take no value from its lower bound, "
            f"{lower[index]:g}, to its upper bound, {upper[index]:g}."
        )
    return ""


def check_stencils(equations: Equations) -> None:
    """Refuse variables that are free only because the finite differences leave a gap.

    At either end of the horizon such gaps are normal.
    """
    times = [place.order for place in equations.locations if place.order > -np.inf]
    ends = min(times, default=None), max(times, default=None)
    gaps = [
        variable
        for variable, place in zip(equations.layout.variables, equations.locations, strict=False)
        if place.order not in ends and _lacks_stencil(variable)
    ]
    if gaps:
        raise ModelError(
            f"The finite differences give no equation for {names(gaps)}, which leaves variables "
            "free. Use a scheme such as CENTRAL for second derivatives, or skip those points."
        )


def _lacks_stencil(variable: Any) -> bool:
    derivative = variable.parent_component()
    if not isinstance(derivative, DerivativeVar):
        return False
    axes = derivative.get_continuousset_list()
    schemes = [axis.get_discretization_info().get("scheme", "") for axis in axes]
    stencils = derivative.parent_block().component(f"{derivative.local_name}_disc_eq") or ()
    return all("Difference" in scheme for scheme in schemes) and variable.index() not in stencils


def too_many_equalities(reduction: Reduction, surplus: Ints) -> ModelError:
    """Which rows are left over is arbitrary, so their rivals are named as well."""
    equations, ordering = reduction.equations, reduction.ordering
    contested = np.isin(ordering.columns, equations.incidence[surplus].indices)
    rivals = names(map(equations.component, np.sort(ordering.rows[contested])))
    return ModelError(
        f"The model has too many equalities: every variable in "
        f"{names(map(equations.component, surplus))} is already fixed or determined"
        f"{rivals and f' by {rivals}'}. Remove or deactivate the surplus, or unfix a variable."
    )


def discrete_in_nonlinear(equations: Equations, culprits: list[Any]) -> ModelError:
    return ModelError(
        f"The model has integer variables or special ordered sets that are not controls: "
        f"{names(culprits)}. They are taken only in a linear model, and "
        f"{equations.component(equations.nonlinear_rows[0]).name} is not linear. Declare them as a "
        "TVControl, give integers a time index and narrow bounds, or fix them. A Piecewise is "
        "taken if it has no jump, no BIGM representation, and no variable that another row reads."
    )
