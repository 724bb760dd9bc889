"""`planewise search` and `planewise survey`."""

import argparse
import json
import math
from dataclasses import asdict
from itertools import chain
from typing import Any, get_args

import numpy as np

import planewise as pw
from planewise import _arrays, _checks
from planewise._hnsw._search import STRATEGIES
from planewise._results import concatenated
from planewise.cli._common import Commands, add_command, add_machine_options, batches, given
from planewise.formats._vectors import read_array
from planewise.spec.exact.metrics import METRICS
from planewise.spec.qbit.reading import Fill

BATCH_QUERIES = 512

SEARCH_OPTIONS = {
    pw.QBit: ("metric", "precision", "fill", "dims", "narrow_query", "symmetric", "quantized"),
    pw.HNSW: ("ef", "strategy", "postfilter_above", "exact_below", "rescore"),
    pw.RaBitQ: ("rescore",),
}
"""Options that go to one class's `search` under their own names, if they are given."""


def register(commands: Commands) -> None:
    parser = _add_query_command(commands, "search", search)
    parser.add_argument("--precision", type=int, metavar="P", help="planes to read; default: all")
    add = parser.add_argument
    add("--ef", type=int, help="candidates that an HNSW walk keeps; default: the file's")
    add("--strategy", choices=STRATEGIES, help="how HNSW filters; default: auto")
    add("--postfilter-above", type=float, metavar="SHARE", help="choose by selectivity instead")
    add("--exact-below", type=float, metavar="SHARE", help="likewise")
    add("--no-rescore", dest="rescore", action="store_const", const=False, help="return estimates")
    add("--json", action="store_true", help="print JSON")
    add("--explain", action="store_true", help="print the plan and the work done")

    parser = _add_query_command(commands, "survey", survey)
    parser.add_argument("--precisions", type=int, nargs="+", metavar="P")


def _add_query_command(commands: Commands, name: str, run: object) -> argparse.ArgumentParser:
    parser = add_command(commands, name, run)
    add = parser.add_argument
    add("file", metavar="FILE", help="a file written by build")
    add("--queries", required=True, metavar="INPUT", help="a .npy file of one vector or many")
    add("-k", type=int, default=10, help="neighbours a query; default: 10")
    add("--metric", choices=METRICS, help="for QBit; default: l2")
    add("--allow", metavar="INPUT", help="a .npy file of the ids to allow, or of a boolean mask")
    add("--oversample", type=float, metavar="X", help="rescore k times X candidates exactly")
    add("--fill", choices=get_args(Fill), help="what stands in for unread bits; default: midpoint")
    add("--dims", type=int, metavar="N", help="measure only the first N elements")
    for flag, meaning in {
        "--narrow-query": "cut the query to BFloat16 at 2 to 16 planes of Float32",
        "--symmetric": "at precision 1, read the query from its signs too",
        "--quantized": "take an int8 column as Lloyd-Max codes",
    }.items():
        add(flag, action="store_const", const=True, help=meaning)
    add_machine_options(parser)
    return parser


def _open(options: argparse.Namespace) -> tuple[Any, np.ndarray, dict[str, Any]]:
    """Return the thing to search, the queries and the other arguments."""
    thing = pw.load(options.file, mmap=True, backend=options.backend)
    if options.metric == getattr(thing, "metric", None):
        options.metric = None  # An index has its own, and it may be named.
    own = SEARCH_OPTIONS[type(thing)]
    for name in given(options, {*chain(*SEARCH_OPTIONS.values())}.difference(own)):
        flag = "no-rescore" if name == "rescore" else name.replace("_", "-")
        raise ValueError(f"--{flag} does not apply to {options.file}, which is {thing!r}")
    arguments = given(options, (*own, "oversample", "threads"))
    if options.allow:
        arguments["allow"] = pw.Filter(read_array(options.allow))
    widths = thing.dim, options.dims or thing.dim
    queries = _arrays.matrix(options.queries, read_array(options.queries), widths)
    _checks.result_size(len(queries), _checks.integer("k", options.k, 1, _checks.MAX_K))
    return thing, queries, arguments


def search(options: argparse.Namespace) -> None:
    """Find the nearest neighbours of some queries."""
    thing, queries, arguments = _open(options)
    parts = []
    for start, batch in batches("searching", queries, BATCH_QUERIES):
        try:
            parts.append(thing.search(batch, options.k, **arguments))
        except ValueError as error:
            if not start:
                raise
            raise ValueError(f"{error} (counting queries from row {start})") from None
    (_print_json if options.json else _print_table)(concatenated(parts), options.explain)


def survey(options: argparse.Namespace) -> None:
    """Measure the recall and time of a QBit file at several precisions."""
    column, queries, arguments = _open(options)
    if not isinstance(column, pw.QBit):
        raise ValueError(f"{options.file} is {column!r}, and only a QBit file has precisions")
    print(column.survey(queries, options.k, precisions=options.precisions, **arguments))


def _print_table(found: pw.Neighbors, explain: bool) -> None:
    print("query\trank\tid\tdistance")
    for query, count in enumerate(found.counts):
        hits = zip(found.ids[query, :count], found.distances[query, :count], strict=True)
        for rank, (id_, distance) in enumerate(hits, 1):
            print(f"{query}\t{rank}\t{id_}\t{distance:.9g}")
    if explain:
        print(f"\n{found.plan}")


def _print_json(found: pw.Neighbors, explain: bool) -> None:
    """Print lists without their padding. JSON has no infinity or NaN, so those are null."""
    report = {
        "ids": [ids[:count].tolist() for ids, count in zip(found.ids, found.counts, strict=True)],
        "distances": [
            [distance if math.isfinite(distance) else None for distance in line[:count].tolist()]
            for line, count in zip(found.distances, found.counts, strict=True)
        ],
        "estimated": found.estimated,
    }
    print(json.dumps(report | ({"plan": asdict(found.plan)} if explain else {})))
