"""Printing the results of a search."""

import json
import math
from dataclasses import asdict
from typing import Any

import planewise as pw


def print_neighbors(found: pw.Neighbors, keys: Any, as_json: bool, explain: bool) -> None:
    """Print results without their padding. If the index has keys, they stand for the ids."""
    counts = found.counts
    ids = [line[:count].tolist() for line, count in zip(found.ids, counts, strict=True)]
    distances = [line[:count].tolist() for line, count in zip(found.distances, counts, strict=True)]
    if keys is not None:
        ids = [[keys[id_].as_py() if id_ < len(keys) else None for id_ in line] for line in ids]
    if as_json:
        report = {"ids": ids, "distances": distances, "estimated": found.estimated}
        _print_json(report | ({"plan": asdict(found.plan)} if explain else {}))
        return
    _print_line("query", "rank", "id", "distance")
    for query, hits in enumerate(map(zip, ids, distances)):
        for rank, hit in enumerate(hits, 1):
            _print_line(query, rank, *hit)
    if explain:
        print(f"\n{found.plan}")


def print_table(table: Any, plans: list[pw.Plan], as_json: bool, explain: bool) -> None:
    """Print hits that are joined to their metadata."""
    rows = table.to_pylist()
    if as_json:
        _print_json({"rows": rows} | ({"plans": list(map(asdict, plans))} if explain else {}))
        return
    _print_line(*table.column_names)
    for row in rows:
        _print_line(*row.values())
    for plan in plans if explain else ():
        print(f"\n{plan}")


def _print_line(*cells: Any) -> None:
    escapes = str.maketrans({"\t": "\\t", "\n": "\\n", "\r": "\\r"})
    texts = ("" if c is None else f"{c:.9g}" if isinstance(c, float) else str(c) for c in cells)
    print("\t".join(text.translate(escapes) for text in texts))


def _print_json(data: Any) -> None:
    """JSON has no infinity or NaN, so those are null."""

    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: finite(item) for name, item in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    print(json.dumps(finite(data), default=str))
