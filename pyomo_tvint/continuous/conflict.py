"""Naming the rows of a linear model that cannot hold together, or whose numbers are too wide."""

from collections import defaultdict

import numpy as np

from ..runtime.clock import Clock
from .highs import Highs
from .linear_program import LinearProgram
from .transcription import Transcription

_NAMED = 5  # components
_SMALL, _LARGE = 1e-9, 1e4  # times the size of a row
_NEGLIGIBLE = 1e-9  # of the largest weight in the certificate


def describe_conflict(model: Transcription, clock: Clock) -> str:
    """From Farkas's certificate. Empty if it takes whole levels or the rules to cause one."""
    weights = np.abs(Highs(LinearProgram.of(model).relaxed(), clock).farkas_weights())
    rows = np.flatnonzero(weights[: len(model.row_lower)] > _NEGLIGIBLE * weights.max(initial=0))
    components = defaultdict(list)
    for name in map(model.names.row, rows.tolist()):
        components[name.rpartition("[")[0] if name.endswith("]") else name].append(name)
    spans = [
        names[0] if len(names) == 1 else f"{len(names)} rows from {names[0]} to {names[-1]}"
        for names in sorted(components.values(), key=len)
    ]
    listed = "; ".join(spans[:_NAMED]) + "; and more" * (len(spans) > _NAMED)
    return f"Within the variables' bounds, these cannot all hold: {listed}." if spans else ""


def describe_widest(model: Transcription, program: LinearProgram | None = None) -> str:
    """The entry that is furthest from the size of its row. Empty if none is far."""
    program = program or LinearProgram.of(model)
    entries = program.matrix[: len(model.row_lower)].tocoo()
    shares = program.scaled_entries()[: entries.nnz]
    if shares.max(initial=0.0) > _LARGE:
        index, size = shares.argmax(), "large"
        advice = "Choose a big M as small as can be, or bound the row's other variables."
    elif shares.min(initial=1.0) < _SMALL:
        index, size, advice = shares.argmin(), "small", "Leave it out, or bound the variable."
    else:
        return ""
    row, column = int(entries.row[index]), int(entries.col[index])
    return (
        f"{model.names.column(column)} has a coefficient of {abs(entries.data[index]):g} in "
        f"{model.names.row(row)}, which is too {size} beside the rest of that row. {advice}"
    )
