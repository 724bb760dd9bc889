"""Watching the calls that reach a backend."""

import inspect
import reprlib
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np

from planewise.backend import Backend
from planewise.backend._protocols import SYSTEMS
from planewise.backend._registry import own_operations

INCIDENTAL = ("threads", "memo")
"""Arguments and fields that change no result."""


def parameters(operation: str) -> list[str]:
    """Return the names of an operation's arguments."""
    system, _, name = operation.partition(".")
    return list(inspect.signature(getattr(SYSTEMS[system], name)).parameters)[1:]


@dataclass(frozen=True)
class Call:
    """An operation, as `system.method`, and its arguments."""

    operation: str
    arguments: dict[str, Any]

    def __str__(self) -> str:
        lines = (
            f"{name} = {_brief(value)}" for name, value in self.arguments.items() if name != "memo"
        )
        return "\n  ".join([self.operation, *lines])


def watched(backend: Backend, watcher: Callable[[Call], None]) -> Any:
    """Return a backend that tells of each call before it makes it."""

    def method(operation: str, original: Any, *arguments: Any) -> Any:
        watcher(Call(operation, dict(zip(parameters(operation), arguments, strict=True))))
        return original(*arguments)

    def methods(system: str) -> dict[str, Any]:
        return {
            name: partial(method, f"{system}.{name}", getattr(getattr(backend, system), name))
            for name in own_operations(backend, system)
        }

    return SimpleNamespace(name=backend.name, **{s: SimpleNamespace(**methods(s)) for s in SYSTEMS})


def _brief(value: Any) -> str:
    if isinstance(value, np.ndarray):
        items = np.array2string(value.ravel(), 10**6, threshold=12, edgeitems=4, separator=", ")
        return f"{value.dtype}{list(value.shape)} {items}"
    if is_dataclass(value):
        names = (each.name for each in fields(value) if each.name not in INCIDENTAL)
        listed = ", ".join(f"{name}={_brief(getattr(value, name))}" for name in names)
        return f"{type(value).__name__}({listed})"
    return reprlib.repr(value)
