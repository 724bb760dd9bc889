"""Answers that do not come from the reference: ClickHouse's, and those of small cases."""

import json
import operator
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

import planewise as pw
from planewise.backend import Backend
from planewise_conformance._compare import same
from planewise_conformance._properties import checks

EVERYTHING = "bsi.build bsi.arithmetic bsi.compare bsi.rows bsi.get bsi.totals bsi.count"
OPERATIONS = {
    "Merge": pw.NumericIndexedVector.merge,
    "Add": operator.add,
    "Subtract": operator.sub,
    "Multiply": operator.mul,
    "Divide": operator.truediv,
    "Equal": operator.eq,
    "NotEqual": operator.ne,
    "Less": operator.lt,
    "LessEqual": operator.le,
    "Greater": operator.gt,
    "GreaterEqual": operator.ge,
}


@cache
def recorded() -> dict[str, Any]:
    """Return what ClickHouse 26.11 answered. Floats are in hexadecimal."""
    return json.loads(
        files("planewise_conformance").joinpath("data/clickhouse_bsi.json").read_bytes()
    )


def _number(text: Any) -> Any:
    return float.fromhex(text) if isinstance(text, str) else text


def _built(backend: Backend, types: dict[str, Any], format: list[int], rows: list[Any]) -> Any:
    keys = np.array([key for key, _ in rows], types["index_type"].lower())
    values = np.array([_number(value) for _, value in rows], types["value_type"].lower())
    return pw.NumericIndexedVector(keys, values, format[0], format[1], "wrap", backend)


@checks(EVERYTHING, "B1 B4 B5 B6", lambda: recorded()["cases"])
def clickhouse_cases(backend: Backend, case: dict[str, Any]) -> None:
    """`exact` is there where ClickHouse departs from exact arithmetic."""
    expected = case.get("exact", case["clickhouse"])
    try:
        vector = _built(backend, case, **case["a"])
        if case["op"] in OPERATIONS:
            other = _built(backend, case, **case["b"]) if "b" in case else _number(case["scalar"])
            vector = OPERATIONS[case["op"]](vector, other)
    except ValueError:
        if "error" in expected:
            return
        raise
    same("the error", None, expected.get("error"))
    same("the format", [vector.integer_bits, vector.fraction_bits], expected["format"])
    values = dict(zip(expected["keys"], map(_number, expected["values"]), strict=True))
    same("the rows", list(vector.to_dict().items()), list(values.items()))
    same("the length", len(vector), expected["cardinality"])
    same("the sum", float(vector.sum()), _number(expected["sum"]))
    same("get", [vector.get(key) for key in case["probe"]], list(map(_number, expected["get"])))
    for i, keys in enumerate(vector.slices()):
        having = (k % 2**32 for k, raw in zip(values, expected["raw"], strict=True) if raw >> i & 1)
        same(f"slice {i}", list(keys), sorted(having))


@checks("bsi.build bsi.hold bsi.release bsi.rows", "B2", lambda: recorded()["states"])
def clickhouse_states(backend: Backend, case: dict[str, Any]) -> None:
    rows = [(key, value) for *span, value in case["ranges"] for key in range(*span)]
    built, state = _built(backend, case, case["format"], rows), bytes.fromhex(case["hex"])
    types = case["index_type"], case["value_type"]
    read = pw.NumericIndexedVector.from_clickhouse(state, *types, backend=backend)
    same("the rows", read.to_dict(), built.to_dict())
    same("the state, written again", read.to_clickhouse().hex(), built.to_clickhouse().hex())
    if rows == sorted(rows):  # ClickHouse lists a small set in the order of its rows.
        same("the state", built.to_clickhouse().hex(), case["hex"])


@checks("bsi.build bsi.arithmetic bsi.totals", "B3", lambda: recorded()["blocks"])
def full_blocks(backend: Backend, case: dict[str, Any]) -> None:
    twos = pw.NumericIndexedVector(np.arange(case["count"]), 2, 8, overflow="wrap", backend=backend)
    same("the sum", OPERATIONS[case["op"]](twos, 2).sum(), case["exact_sum"])


SMALL_CASES: dict[str, tuple[Any, Any]] = {
    "a negative against an absent key": (
        lambda v: v({1: -4, 2: 6}) < v({2: 8, 3: 1}),
        {1: 1, 2: 1, 3: 1},
    ),
    "an unsigned top bit": (lambda v: v({7: 40000, 8: 9}).astype("uint16") == 40000, {7: 1}),
    "ones times almost nothing": (lambda v: v({3: 1.0, 4: 1.0}) * 1e-10, {3: 0, 4: 0}),
    "division truncates": (lambda v: v({1: 3, 2: 9, 3: -7}) / 4, {1: 0, 2: 2, 3: -1}),
    "a narrow negative widens": (lambda v: v({1: -7}, 4) + v({2: 100}), {1: -7, 2: 100}),
    "a scalar beyond the format is unequal": (
        lambda v: v({1: 9, 2: 14}).astype("uint8", 4) == 25,
        {},
    ),
    "a scalar beyond the format is greater": (
        lambda v: v({1: 9, 2: 14}).astype("uint8", 4) <= 35,
        {1: 1, 2: 1},
    ),
    "a mask times 7": (lambda v: (v({1: -1.5, 2: 3.0}) < 0) * 7, {1: 7}),
}


@checks("bsi.build bsi.arithmetic bsi.compare bsi.rows", "B4 B5 B6", lambda: SMALL_CASES)
def small_cases(backend: Backend, name: str) -> None:
    def vector(items: dict[int, Any], integer_bits: int | None = None) -> Any:
        return pw.NumericIndexedVector.from_dict(items, integer_bits, backend=backend)

    compute, expected = SMALL_CASES[name]
    same("the result", compute(vector).to_dict(), expected)
