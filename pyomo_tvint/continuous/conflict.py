"""Naming the row of a linear model whose numbers are too wide."""

from .linear_program import LinearProgram
from .transcription import Transcription

_SMALL, _LARGE = 1e-9, 1e4  # times the size of a row


def describe_widest(model: Transcription, program: LinearProgram | None = None) -> str:
    """A message on the coefficient that is most out of scale in its row, or "" if none is."""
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
