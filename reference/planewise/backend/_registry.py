"""Finding backends, and filling their gaps from the reference."""

import os
import warnings
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import entry_points
from types import SimpleNamespace
from typing import Any

from planewise.backend._protocols import Backend, operations
from planewise.backend._reference import REFERENCE
from planewise.spec.bsi.vector import Vector

ENTRY_POINT_GROUP = "planewise.backends"
ENVIRONMENT_VARIABLE = "PLANEWISE_BACKEND"


@dataclass(frozen=True)
class Installed:
    """The outcome of loading every entry point."""

    working: dict[str, Backend]
    """Best first."""

    broken: dict[str, str]
    """Why each of the others could not be loaded."""


@cache
def installed() -> Installed:
    """Load the entry points. One broken plugin does not take the others down."""
    found: list[Backend] = [REFERENCE]
    broken = {}
    for entry in entry_points(group=ENTRY_POINT_GROUP):
        try:
            backend = entry.load()
            if backend.name != entry.name or not isinstance(backend.priority, int):
                raise TypeError("it needs its entry point's name and an integer priority")
        except Exception as error:
            broken[entry.name] = f"{type(error).__name__}: {error}"
            message = f"backend {entry.name!r} failed to load: {broken[entry.name]}"
            warnings.warn(message, stacklevel=1)
        else:
            found.append(backend)
    found.sort(key=lambda backend: (-backend.priority, backend.name))
    return Installed({backend.name: backend for backend in found}, broken)


def backends() -> list[str]:
    """Return the names of the installed backends, best first."""
    return list(installed().working)


def resolve(choice: str | Backend | None) -> Backend:
    """Return the backend that a `backend=` argument means."""
    source = "backend"
    if choice is None:
        source = ENVIRONMENT_VARIABLE
        choice = os.environ.get(ENVIRONMENT_VARIABLE) or backends()[0]
    if not isinstance(choice, str):
        if not isinstance(getattr(choice, "name", None), str):
            raise TypeError(f"backend must be a name or a backend object, not {choice!r}")
        return choice
    if choice in installed().working:
        return installed().working[choice]
    if choice in installed().broken:
        raise ValueError(f"{source} {choice!r} failed to load: {installed().broken[choice]}")
    raise ValueError(f"{source} must be one of {', '.join(backends())}, not {choice!r}")


def if_installed(name: str) -> str | None:
    """Return the name if it is a backend here, else the choice that means the default."""
    return name if name in installed().working else None


def own_operations(backend: Backend, system: str) -> list[str]:
    """Return the operations of a system that the backend implements itself."""
    return [name for name in operations(system) if provider(backend, system, name) is backend]


def provider(backend: Backend, system: str, operation: str) -> Backend:
    """Return the backend that really runs an operation."""
    method = getattr(getattr(backend, system, None), operation, None)
    original = getattr(type(getattr(REFERENCE, system)), operation)
    return REFERENCE if method is None or getattr(method, "__func__", None) is original else backend


def kernels(backend: Backend, system: str) -> Any:
    """Return an object with every operation of a system."""
    found = {
        name: getattr(getattr(provider(backend, system, name), system), name)
        for name in operations(system)
    }
    own = own_operations(backend, system)
    if "hold" in own:
        for name in found.keys() - own:
            found[name] = partial(_converting, found[name], found["hold"], found["release"])
    return SimpleNamespace(**found)


def _converting(operation: Any, hold: Any, release: Any, *arguments: Any) -> Any:
    """Run one of the reference's operations on vectors that are in a backend's own form."""
    threads = arguments[-1]
    result = operation(*(release(each, threads) if _is_held(each) else each for each in arguments))
    return hold(result, threads) if isinstance(result, Vector) else result


def _is_held(argument: object) -> bool:
    return hasattr(argument, "format") and hasattr(argument, "nbytes")
