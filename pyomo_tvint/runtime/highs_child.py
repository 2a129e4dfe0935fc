"""HiGHS's side of `highs.solve_mip`. To start quickly it imports nothing of the package."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import highspy
import numpy as np

_PROGRESS = ("mip_node_count", "mip_primal_bound", "mip_dual_bound", "mip_gap", "running_time")


def result_of(highs: Any, run_status: highspy.HighsStatus) -> dict[str, Any]:
    """A warning only repeats the model's status, such as a limit. An error leaves no figures."""
    info = highs.getInfo()
    if run_status == highspy.HighsStatus.kError:
        return {"status": highspy.HighsModelStatus.kSolveError}
    if not info.valid:
        return {"status": highs.getModelStatus()}
    found = info.primal_solution_status == int(highspy.kSolutionStatusFeasible)
    return {
        "status": highs.getModelStatus(),
        "values": np.array(highs.getSolution().col_value) if found else None,
        "objective": info.objective_function_value if found else None,
        "bound": _finite(info.mip_dual_bound) if info.mip_node_count >= 0 else None,
        "nodes": max(0, info.mip_node_count),
    }


def serve(receive: Callable[[], Any], send: Callable[[object], None]) -> None:
    while True:
        send(_solve(receive, send, *receive()))


def _solve(
    receive: Callable[[], Any],
    send: Callable[[object], None],
    model: tuple[Any, ...],
    options: dict[str, Any],
    start: Any,
    subscribed: Iterable[int],
) -> tuple[str, Any]:
    last_bound = None

    def report_solution(event: Any) -> None:
        out = event.data_out
        found = {"values": np.array(out.mip_solution), "objective": out.objective_function_value}
        send(("progress", found))

    def report_bound(event: Any) -> None:
        nonlocal last_bound
        if (bound := _finite(event.data_out.mip_dual_bound)) != last_bound:
            last_bound = bound
            send(("progress", {"bound": bound, "nodes": event.data_out.mip_node_count}))

    def relay(event: Any) -> None:
        """Wait for the parent's callbacks, so that they stop HiGHS at the same node every time."""
        kind, out = int(event.callback_type), event.data_out
        data = {name: getattr(out, name) for name in ("objective_function_value", *_PROGRESS)}
        if "Solution" in highs.callbacks[kind].callback_type.name:
            data["mip_solution"] = np.array(out.mip_solution)
        send(("callback", (kind, event.message, data)))
        if receive():
            event.interrupt()

    highs = highspy.Highs()
    for name, value in options.items():
        if highs.setOptionValue(name, value) != highspy.HighsStatus.kOk:
            return "refused", f"the option {name}"
    # It warns of crossed bounds, and of entries that it drops, which the parent's copy has not.
    if highs.passModel(*model) == highspy.HighsStatus.kError or highs.getNumNz() != model[2]:
        return "refused", "the model"
    if start is not None:
        solution = highspy.HighsSolution()
        solution.col_value = start
        if highs.setSolution(solution) == highspy.HighsStatus.kError:
            return "refused", "the starting solution"
    highs.cbMipImprovingSolution.subscribe(report_solution)
    highs.cbMipInterrupt.subscribe(report_bound)
    for kind in subscribed:
        highs.callbacks[kind].subscribe(relay)
    result = result_of(highs, highs.run())
    highs.clear()  # the callbacks hold it in a cycle, which would keep the memory
    return "result", result


def _finite(bound: float) -> float | None:
    return bound if math.isfinite(bound) else None
