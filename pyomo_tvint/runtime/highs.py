"""Running HiGHS silently, on one thread, and so that the time limit and Ctrl-C reach it.

The simplex method can be stopped every hundred iterations. The MIP solver cannot: on a large model
it spends minutes in steps that heed neither callbacks nor its own time limit. So it runs in a child
process, which is ended when the run must stop.
"""

import logging
from collections.abc import Callable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import highspy
import numpy as np

from . import highs_child
from .child import Child, ChildLostError
from .compiled import Floats
from .status import Stop

logger = logging.getLogger(__name__)

# Below these numbers of nonzeros no step of HiGHS lasts a second, and watching it is not worth its
# price: calls into Python during an LP, or 0.2 s to start the child.
_SMALL_LP = 20_000
_SMALL_MIP = 5_000
_SECONDS_BETWEEN_CHECKS = 0.05  # too short for a person to notice
# In HiGHS 1.16 this presolve rule cuts off optima of models with dwell times, and "proves" others.
_ENUMERATION = 1 << 16


class MipResult(NamedTuple):
    """The best solution and the proved bound, each None if there is none, in the model's sense."""

    status: highspy.HighsModelStatus = highspy.HighsModelStatus.kInterrupt
    values: Floats | None = None
    objective: float | None = None
    bound: float | None = None
    nodes: int = 0


def set_options(highs: Any, **options: bool | int | float | str) -> None:
    """Set options so that a child gets them too, and raise if HiGHS refuses one.

    HiGHS has no list of all its options, so the names are noted here.
    """
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            raise RuntimeError(f"HiGHS {highs.version()} refuses the option {name}={value!r}.")
    vars(highs).setdefault("_option_names", set()).update(options)


def run_highs(highs: Any, check: Callable[[], None]) -> None:
    """Solve the LP in `highs` from its present basis. What `check` raises ends it and passes on.

    After an error in HiGHS the model's status is ``kNotset``.
    """
    check()
    is_small = highs.getNumNz() < _SMALL_LP
    callbacks = () if is_small else (highs.cbSimplexInterrupt, highs.cbIpmInterrupt)
    status, raised = _run_here(highs, check, callbacks)
    if status == highspy.HighsStatus.kError:
        highs.clearSolver()
    if raised:
        raise raised


def solve_mip(highs: Any, check: Callable[[], None]) -> MipResult:
    """Solve the MIP in `highs`, with its options, its starting solution and its callbacks.

    If `check` raises `Stop`, the best so far is returned with the status ``kInterrupt``. The answer
    is in the result only, not in `highs`.
    """
    _confine(highs)
    set_options(highs, presolve_rule_off=_option(highs, "presolve_rule_off") | _ENUMERATION)
    if highs.getNumNz() >= _SMALL_MIP:
        try:
            return _solve_in_child(highs, check)
        except OSError as error:
            logger.info("HiGHS runs in this process, where it is slower to stop: %s", error)
    status, raised = _run_here(highs, check, [highs.cbMipInterrupt])
    if raised and not isinstance(raised, Stop):
        raise raised
    return MipResult(**highs_child.result_of(highs, status))


def _confine(highs: Any) -> None:
    set_options(highs, output_flag=False, threads=1)


def _option(highs: Any, name: str) -> Any:
    status, value = highs.getOptionValue(name)
    if status != highspy.HighsStatus.kOk:
        raise RuntimeError(f"HiGHS {highs.version()} has no option {name}.")
    return value


def _changed_options(highs: Any) -> dict[str, Any]:
    """Those that highspy shows, and those of `set_options`, where they are not the default."""
    shown = (name for name in dir(highspy.HighsOptions) if not name.startswith("_"))
    fresh = highspy.Highs()
    fresh.silent()
    known = {name for name in shown if fresh.getOptionType(name)[0] == highspy.HighsStatus.kOk}
    values = {name: _option(highs, name) for name in sorted(known | highs._option_names)}
    changed = {name: value for name, value in values.items() if value != _option(fresh, name)}
    return {"output_flag": False} | changed


def _run_here(
    highs: Any, check: Callable[[], None], callbacks: Sequence[Any]
) -> tuple[highspy.HighsStatus, BaseException | None]:
    """The status of the run, and what `check` has raised in it."""
    raised: list[BaseException] = []

    def watch(event: Any) -> None:
        try:
            check()
        except BaseException as error:  # it must not unwind through HiGHS
            raised.append(error)
            event.interrupt()

    _confine(highs)
    # A thread's first run fixes its number of threads, and HiGHS refuses runs that ask for another:
    # ours after the user's, or the user's after ours. Older releases call the scheduler global.
    reset_scheduler = getattr(highs, "resetThreadScheduler", None) or highs.resetGlobalScheduler
    reset_scheduler(False)
    for callback in callbacks:
        callback.subscribe(watch)
    try:
        status = highs.run()
    finally:
        reset_scheduler(False)
        for callback in callbacks:
            callback.unsubscribe(watch)
    if callbacks:
        highs.enableCallbacks()  # or HiGHS remembers an interrupt, and ends its next run too
    return status, raised[0] if raised else None


def _solve_in_child(highs: Any, check: Callable[[], None]) -> MipResult:
    result, start = MipResult(), highs.getSolution()
    subscribed = [kind for kind, callback in enumerate(highs.callbacks) if callback.callbacks]
    values = np.array(start.col_value) if start.value_valid else None
    child = Child.take(highs_child.__file__)
    try:
        child.wait_until_ready(check)
        child.send((_model_as_arrays(highs), _changed_options(highs), values, subscribed))
        while True:
            check()
            match child.receive(_SECONDS_BETWEEN_CHECKS):
                case "progress", fields:
                    result = result._replace(**fields)
                case "callback", (kind, message, data):
                    callback = highs.callbacks[kind]
                    out, reply = SimpleNamespace(**data), SimpleNamespace(user_interrupt=False)
                    callback.fire(callback.callback_type, message, out, reply)
                    child.send(reply.user_interrupt)
                case "refused", what:
                    raise ChildLostError(f"The child's HiGHS refused {what}.")
                case "result", fields:
                    child.release()
                    return MipResult(**fields)
    except BaseException as error:
        child.end()
        if isinstance(error, Stop):
            return result
        raise


def _model_as_arrays(highs: Any) -> tuple[Any, ...]:
    """The arguments of ``passModel``."""
    lp = highs.getLp()
    matrix = lp.a_matrix_
    sizes = lp.num_col_, lp.num_row_, highs.getNumNz()
    vectors = lp.col_cost_, lp.col_lower_, lp.col_upper_, lp.row_lower_, lp.row_upper_
    return (
        *sizes,
        int(matrix.format_),
        int(lp.sense_),
        lp.offset_,
        *(np.array(vector, float) for vector in vectors),
        np.array(matrix.start_, np.int32),
        np.array(matrix.index_, np.int32),
        np.array(matrix.value_, float),
        np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_, np.int32),
    )
