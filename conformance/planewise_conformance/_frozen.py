"""Frozen calls and their results, in data/test_vectors.json. docs/backends.md has the format."""

import json
from dataclasses import fields, is_dataclass
from fractions import Fraction
from functools import cache, partial
from importlib.resources import files
from typing import Any

import numpy as np
from pyroaring import BitMap

from planewise.backend import Backend, Scan, TopK
from planewise.backend._protocols import SYSTEMS, operations
from planewise.backend._registry import kernels
from planewise.spec.bsi.fixed_point import Format, Target
from planewise.spec.bsi.vector import Vector
from planewise.spec.hnsw.acorn import Route
from planewise.spec.hnsw.graph import Changes, Graph, Parameters
from planewise.spec.hnsw.search import Index, Matches, Request
from planewise.spec.hnsw.space import Space
from planewise.spec.qbit.elements import BFLOAT16, Element
from planewise.spec.qbit.planes import Column
from planewise.spec.qbit.reading import Reading
from planewise.spec.rabitq.codes import Codec
from planewise.spec.rabitq.search import Flat
from planewise_conformance._calls import INCIDENTAL, parameters
from planewise_conformance._compare import same_data
from planewise_conformance._properties import checks

RECORDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Element, Column, Reading, Scan, Codec, Flat, Format, Target, Vector, Fraction),
        *(Parameters, Graph, Changes, Space, Index, Matches, Route, Request),
    )
}
EXACT_IN_JSON = 2**53


def encoded(value: Any) -> Any:
    """Return an argument or a result as JSON data."""
    if isinstance(value, np.ndarray):
        words = value.view(f"u{value.itemsize}").astype(f"<u{value.itemsize}")
        facts = {"dtype": value.dtype.name, "shape": value.shape, "hex": words.tobytes().hex()}
        return {"type": "array", **facts}
    if isinstance(value, BitMap):
        return {"type": "set", "keys": list(value)}
    if isinstance(value, Fraction):
        parts = {"numerator": value.numerator, "denominator": value.denominator}
        return {"type": "Fraction", **encoded(parts)}
    if is_dataclass(value):
        names = (each.name for each in fields(value) if each.init)
        return {"type": type(value).__name__, **encoded({n: getattr(value, n) for n in names})}
    if isinstance(value, dict):
        return {name: encoded(item) for name, item in value.items() if name not in INCIDENTAL}
    if isinstance(value, list | tuple):
        return [encoded(item) for item in value]
    if isinstance(value, int) and abs(value) > EXACT_IN_JSON:
        return {"type": "integer", "decimal": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def decoded(data: Any) -> Any:
    """Undo `encoded`. Lists become tuples."""
    if isinstance(data, list):
        return tuple(map(decoded, data))
    if not isinstance(data, dict):
        return data
    match data.get("type", ""):
        case "array":
            dtype = BFLOAT16.dtype if data["dtype"] == BFLOAT16.name else np.dtype(data["dtype"])
            words = np.frombuffer(bytes.fromhex(data["hex"]), f"<u{dtype.itemsize}")
            return words.astype(f"u{dtype.itemsize}").view(dtype).reshape(data["shape"])
        case "set":
            return BitMap(data["keys"])
        case "integer":
            return int(data["decimal"])
        case kind:
            return RECORDS.get(kind, dict)(
                **{k: decoded(v) for k, v in data.items() if k != "type"}
            )


def outcome(backend: Backend, operation: str, arguments: dict[str, Any]) -> Any:
    """Make a call, and return the part of its result that the specification fixes."""
    system, _, name = operation.partition(".")
    run, given = kernels(backend, system), {**arguments, "threads": 2, "memo": {}}
    ordered = [given[parameter] for parameter in parameters(operation)]
    if name != "hold":
        ordered = [run.hold(each, 1) if isinstance(each, Vector) else each for each in ordered]
    try:
        result = getattr(run, name)(*ordered)
    except OverflowError:
        return "overflow"
    if name == "transpose":
        return arguments["out"].planes
    if isinstance(result, TopK):
        return {"ids": result.ids, "distances": result.distances}
    return run.release(result, 1) if hasattr(result, "format") and name != "release" else result


@cache
def vectors() -> dict[str, dict[str, Any]]:
    """Return the calls by name."""
    text = files("planewise_conformance").joinpath("data/test_vectors.json").read_bytes()
    return {vector["name"]: vector for vector in json.loads(text)["vectors"]}


def _names(operation: str) -> list[str]:
    return [name for name, vector in vectors().items() if vector["operation"] == operation]


def _register(operation: str) -> None:
    def check(backend: Backend, name: str) -> None:
        vector = vectors()[name]
        actual = outcome(backend, operation, decoded(vector["arguments"]))
        same_data("the result", actual, decoded(vector["result"]))

    check.__name__ = f"{operation.partition('.')[2]}_gives_frozen_results"
    rules = dict.fromkeys(rule for name in _names(operation) for rule in vectors()[name]["rules"])
    checks(operation, " ".join(rules), partial(_names, operation))(check)


for _system in SYSTEMS:
    for _name in operations(_system):
        _register(f"{_system}.{_name}")
