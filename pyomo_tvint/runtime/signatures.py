"""The kernels that Python calls and the types of their arguments, as listed in ``signatures.txt``.

With that list a kernel can be compiled before a model needs it. The tests keep the list complete,
and ``pytest --record-signatures`` writes it.
"""

import json
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
from numba import from_dtype, types

LIST = Path(__file__).with_suffix(".txt")


def listed() -> list[str]:
    return LIST.read_text("utf-8").splitlines()


def module_of(line: str) -> str:
    return line.partition(":")[0]


def line_of(function: Any, signature: tuple[Any, ...]) -> str:
    return f"{_name(function)} {json.dumps([_written(kind) for kind in signature])}"


def read_line(line: str) -> tuple[Any, tuple[Any, ...]]:
    name, _, arguments = line.partition(" ")
    return resolve_name(name), tuple(map(_read, json.loads(arguments)))


def compile_line(line: str) -> None:
    compiled, signature = read_line(line)
    compiled.compile(signature)


def _name(value: Any) -> str:
    return f"{value.__module__}:{value.__qualname__}"


def _written(kind: Any) -> Any:
    """An array is its element type, dimensions and layout; a tuple is its class and members."""
    if isinstance(kind, types.Tuple | types.UniTuple | types.NamedTuple | types.NamedUniTuple):
        return [_name(getattr(kind, "instance_class", tuple)), *map(_written, kind.types)]
    if isinstance(kind, types.Array):
        return f"{_written(kind.dtype)} {kind.ndim} {kind.layout}" + " readonly" * (
            not kind.mutable
        )
    if isinstance(kind, types.Record):
        return ",".join(f"{name}={field.type}" for name, field in kind.fields.items())
    return str(kind)


def _read(written: Any) -> Any:
    if isinstance(written, list):
        members = [_read(member) for member in written[1:]]
        return types.BaseTuple.from_types(members, resolve_name(written[0]))
    if written == "none":
        return types.none
    name, *shape = written.split()
    fields = [tuple(field.split("=")) for field in name.split(",")]
    element = from_dtype(np.dtype(fields if "=" in name else name))
    if not shape:
        return element
    return types.Array(element, int(shape[0]), shape[1], readonly="readonly" in shape)
