"""A child compiles the kernels that a first solve needs last. This file is its program too."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

from pyomo_tvint.runtime.child import Child
from pyomo_tvint.runtime.clock import note_compiling
from pyomo_tvint.runtime.signatures import compile_line, listed, module_of
from pyomo_tvint.runtime.threads import cores

# Only a linear model is scaled, and nearly every one goes on to the recursion. The child begins
# with what is needed last, and takes about as long as the kernels in between.
_FOLLOWERS = {
    "pyomo_tvint.continuous.scaling": [
        "pyomo_tvint.methods.bellman.passes",
        "pyomo_tvint.methods.bellman.stage_costs",
    ],
}

_SECONDS_BETWEEN_LOOKS = 0.1  # another thread may have taken the message

_begun: set[str] = set()
_awaited: dict[str, Child] = {}


def share_the_work(module: str) -> None:
    """Before a kernel of `module` is compiled: start a child, or wait for one that is at it."""
    with suppress(OSError):  # the kernel is then compiled here
        if module in _FOLLOWERS and module not in _begun and cores() > 1:
            _begun.add(module)
            child = Child(__file__)
            child.wait_until_ready()
            child.send(_FOLLOWERS[module])
            _awaited.update(dict.fromkeys(_FOLLOWERS[module], child))
        while module in _awaited and (child := _awaited[module]).is_usable:
            note_compiling()
            _awaited.pop(child.receive(_SECONDS_BETWEEN_LOOKS), None)


def serve(receive: Callable[[], Any], send: Callable[[object], None]) -> None:
    for module in receive():
        for line in listed():
            if module_of(line) == module:
                compile_line(line)
        send(module)
