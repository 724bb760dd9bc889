"""Answers that owe nothing to the reference: ClickHouse 26.11's, and some worked by hand.

docs/clickhouse.md explains the recording, the tolerances and each deliberate difference.
"""

import json
import math
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

import planewise as pw
from planewise.backend import Backend
from planewise.spec.qbit.elements import ELEMENTS
from planewise.spec.qbit.reading import Reading, read_queries
from planewise_conformance._compare import same_bits
from planewise_conformance._properties import checks

TOLERANCE = 1e-6
CUT_DIFFERENCES_TOLERANCE = 8e-3
METRICS = {"L2Distance": "l2", "cosineDistance": "cosine", "dotProduct": "ip"}


class Record(dict[str, Any]):
    """One recorded case."""

    def __repr__(self) -> str:
        return self["id"]


@cache
def _records() -> list[Record]:
    text = files("planewise_conformance").joinpath("data/clickhouse_qbit.json").read_text()
    return [Record(case) for case in json.loads(text)["cases"]]


def recorded(kind: str) -> Callable[[], list[Record]]:
    """Return a function that lists the records of one kind."""
    return lambda: [record for record in _records() if record["kind"] == kind]


def from_hex(type_name: str, digits: str) -> np.ndarray:
    """Decode a recorded vector."""
    element = ELEMENTS[type_name.lower()]
    words = np.frombuffer(bytes.fromhex(digits), element.word.newbyteorder(">"))
    return words.astype(element.word).view(element.dtype)


def _expect(condition: Any, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def _on_bfloat16_path(record: Record, precision: int) -> bool:
    return 1 < precision <= {"BFloat16": 16, "Float32": 15}.get(record["type"], 0)


@checks("qbit.transpose qbit.untranspose", "Q2", recorded("layout"))
def layout_is_clickhouses(backend: Backend, record: Record) -> None:
    rows = np.array([from_hex(record["type"], row) for row in record["rows"]])
    column = pw.QBit(rows, record["type"], record["stride"], backend)
    for n, plane in enumerate(zip(*record["planes"], strict=True), 1):
        expected = np.array([list(bytes.fromhex(row)) for row in plane], np.uint8)
        same_bits(f"plane({n})", column.plane(n), expected)

    native, row_binary = bytes.fromhex(record["native"]), bytes.fromhex(record["row_binary"])
    _expect(column.to_native("v") == native, "the Native bytes differ")
    _expect(column.to_row_binary() == row_binary, "the RowBinary bytes differ")
    same_bits("from_native", pw.QBit.from_native(native, backend).to_numpy(), rows)
    loaded = pw.QBit.from_row_binary(row_binary, record["type"], record["stride"], backend)
    same_bits("from_row_binary", loaded.to_numpy(), rows)


@checks("qbit.transpose qbit.untranspose", "Q1", recorded("cast"))
def casts_are_clickhouses(backend: Backend, record: Record) -> None:
    source = from_hex(record["source_type"], record["source"])
    stored = from_hex(record["type"], record["stored"])
    if record["type"] == "Int8":  # ClickHouse wraps what does not fit; we refuse it.
        fits = np.trunc(source) == stored
        source, stored = source[fits], stored[fits]
    column = pw.QBit(source[np.newaxis], record["type"], backend=backend)
    same_bits("stored", column.to_numpy()[0], stored)


@checks("qbit.distances", "Q3 Q5", recorded("reconstruct"))
def elements_read_as_in_clickhouse(backend: Backend, record: Record) -> None:
    stored = from_hex(record["type"], record["stored"])
    column = pw.QBit(stored[:, np.newaxis], record["type"], backend=backend)
    for key, digits in record["values"].items():
        precision, expected = int(key), from_hex("Float64", digits)
        ours = -column.distances([1.0], "ip", precision, quantized=record["quantized"])
        if _on_bfloat16_path(record, precision):  # There ClickHouse flushes subnormals.
            ours[abs(ours) < 2.0**-126] = 0
        tolerance = TOLERANCE if record["quantized"] and precision < 8 else 0
        close = np.isclose(ours, expected, rtol=tolerance, atol=0, equal_nan=True)
        _expect(close.all(), f"at precision {key}: {ours[~close]}, not {expected[~close]}")


def _comparable_distances() -> list[Record]:
    """Leave out extreme input, where ClickHouse is at fault, and queries that we refuse."""
    refused = ("long-query", "query-wraps")
    return [r for r in recorded("distance")() if not (r["special"] or r["id"].endswith(refused))]


@checks("qbit.distances", "Q3 Q4 Q5", _comparable_distances)
def distances_are_near_clickhouses(backend: Backend, record: Record) -> None:
    row = from_hex(record["type"], record["stored"])[np.newaxis]
    query = from_hex(record["query_type"], record["query"])
    column = pw.QBit(row, record["type"], record["stride"], backend)
    for function, answers in record["results"].items():
        metric, quantized = METRICS[function.partition("Transposed")[0]], "Quantized" in function
        for key, digits in answers.items():
            precision, (expected,) = int(key), from_hex("Float64", digits)
            options: dict[str, Any] = {
                "precision": precision,
                "dims": record["used_dims"],
                "narrow_query": precision <= 15,
                "symmetric": record["symmetric"],
                "quantized": quantized,
            }
            (ours,) = column.distances(query, metric, **options)
            if metric == "ip":
                ours, allowed = -ours, TOLERANCE * _sum_of_sizes(record, options)
            elif metric == "cosine":
                allowed = TOLERANCE
            elif _on_bfloat16_path(record, precision):
                allowed = CUT_DIFFERENCES_TOLERANCE * expected
            else:
                allowed = TOLERANCE * expected
            _expect(abs(ours - expected) <= allowed, f"{function} at {key}: {ours}, not {expected}")


def _sum_of_sizes(record: Record, options: dict[str, Any]) -> float:
    """Return Σ |xq|, the scale of an inner product's rounding error."""
    element, dims = ELEMENTS[record["type"].lower()], options["dims"]
    column = pw.QBit(
        from_hex(record["type"], record["stored"])[:dims, np.newaxis],
        element.name,
        backend="reference",
    )
    values = column.distances([1.0], "ip", options["precision"], quantized=options["quantized"])
    query = from_hex(record["query_type"], record["query"])[np.newaxis, :dims]
    reading = Reading(options["precision"], quantized=options["quantized"])
    query = read_queries(query, element, reading, narrow=False, symmetric=options["symmetric"])
    return float(abs(values * query).sum())


INF, NAN = math.inf, math.nan
HALVES = [[0.5, 0.5, 0.5, 0.5], [0.5, 0.5, 0.5, -0.5], [-0.5, -0.5, -0.5, -0.5]]

WORKED = [
    # dtype, rows, query, metric, precision, the ids in order, their distances
    ("float32", [[1, 2, 3]], [1.0, 2.0, 5.0], "l2", None, [0], [2]),
    ("bfloat16", [[1, 2, 3]], [1.0, 2.0, 5.0], "l2", None, [0], [2]),
    ("int8", [[-128, 127]], [127, -128], "l2sq", None, [0], [2 * 255**2]),
    ("bfloat16", HALVES, [1, 1, 1, 1], "cosine", 1, [0, 1, 2], [0, 0.5, 2]),
    ("float32", [[NAN, 1], [INF, 1], [-1, 0]], [1, 0], "cosine", None, [2, 0, 1], [2, NAN, NAN]),
    ("float32", [[NAN], [INF], [3]], [1], "l2", None, [2, 1, 0], [2, INF, NAN]),
    ("float32", [[1, 0], [-1, 0], [1e-25, 0]], [1, 0], "cosine", None, [0, 2, 1], [0, 0, 2]),
    ("float32", [[1, 1], [0, 0]], [0, 0], "cosine", None, [1, 0], [0, 1]),
    ("float32", [[0, 1], [0, -1]], [1, 0], "ip", None, [0, 1], [0, 0]),
    ("float32", [[2.0**101], [2.0**100]], [0], "l2sq", None, [1, 0], [2.0**200, 2.0**202]),
    ("float32", [[2.0**-148], [2.0**-149]], [0], "l2", None, [1, 0], [2.0**-149, 2.0**-148]),
    ("float64", [[3 * 2.0**900, 4 * 2.0**900]], [0, 0], "l2", None, [0], [5 * 2.0**900]),
    ("float64", [[0, 2.0**-900], [2.0**900, 0]], [1, 0], "cosine", None, [1, 0], [0, 1]),
    # Lanes 0 and 32 meet first, so the two 1s make a 2 before they meet 2²⁴.
    ("float32", [[1, 2**24, *[0] * 30, 1]], [1] * 33, "ip", None, [0], [-(2**24 + 2)]),
    # Elements 0 and 64 share a lane, so each 1 meets 2²⁴ alone and is lost.
    ("float32", [[2**24, 1, *[0] * 62, 1]], [1] * 65, "ip", None, [0], [-(2**24)]),
]


@checks("qbit.top_k", "E1 E3 E4 Q6", lambda: WORKED)
def worked_examples_hold(backend: Backend, example: tuple[Any, ...]) -> None:
    dtype, rows, query, metric, precision, ids, distances = example
    found = pw.QBit(rows, dtype, backend=backend).search(query, len(rows) + 1, metric, precision)
    same_bits("ids", found.ids, np.array([[*ids, -1]]))
    same_bits("distances", found.distances, np.array([[*distances, INF]]))
