"""The suite fails on backends that each make one realistic slip."""

from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from planewise.backend._protocols import SYSTEMS, operations
from planewise.backend._reference import REFERENCE
from planewise.spec.exact import metrics
from planewise.spec.hnsw import acorn, insert, repair, select
from planewise.spec.qbit.reading import read
from planewise.spec.rabitq import estimate, rotation
from planewise_conformance._properties import properties

HONEST = REFERENCE.qbit


def faulty(system="qbit", **methods):
    return SimpleNamespace(name="faulty", **{system: SimpleNamespace(**methods)})


def patched(system, operation, module, name, change):
    """Run one operation on the specification, with one of its names changed meanwhile."""

    def method(*arguments):
        with mock.patch.object(module, name, change(getattr(module, name))):
            return getattr(getattr(REFERENCE, system), operation)(*arguments)

    return faulty(system, **{operation: method})


def one_hop(_):
    return lambda graph, wanted, node, layer: [n for n in graph.links(node, layer) if wanted[n]]


def prune_on_ties(measure):
    def nudged(space, node, others):
        return [(np.nextafter(gap, -np.inf), other) for gap, other in measure(space, node, others)]

    return nudged


def unseen_batch(choose):
    return lambda graph, space, node, earlier: choose(graph, space, node, earlier[:1])


def with_rows(change):
    """Measure rows that were changed after reading."""

    def distances(scan, query, threads):
        rows = read(scan.column, scan.row_numbers(), scan.reading)
        return metrics.distances(*change(rows, query), scan.metric)

    return faulty(distances=distances)


def flushed(rows, query):
    tiny = np.finfo(rows.dtype).tiny if rows.dtype.kind == "f" else 0
    return np.where(abs(rows) < tiny, 0, rows), query


def without_tail(rows, query):
    whole = len(query) // 64 * 64 or len(query)
    return rows[:, :whole], query[:whole]


def with_top_k(choose):
    def top_k(scan, queries, k, threads):
        found = HONEST.top_k(scan, queries, k, threads)
        for line, query in enumerate(queries):
            distances = HONEST.distances(scan, query, threads)
            best = choose(distances, k)
            found.ids[line], found.distances[line] = scan.row_numbers()[best], distances[best]
        return found

    return faulty(top_k=top_k)


def tight_screen(distances, k):
    """Keep a row only if it beats the k-th so far by a hair more than it needs to."""
    best = np.argsort(distances[:512], kind="stable")[:k]
    worst = distances[best[-1]] if len(best) == k else np.nan
    later = 512 + np.flatnonzero(~(distances[512:] > worst * (1 - 1e-7 * np.sign(worst))))
    rows = np.concatenate([best, later])
    return rows[np.lexsort((rows, distances[rows]))[:k]]


def stale_top_k(scan, queries, k, threads):
    known = scan.memo.setdefault("rows", scan.column.rows)
    rows = scan.row_numbers()
    return HONEST.top_k(
        replace(scan, rows=rows[: max(k, (rows < known).sum())]), queries, k, threads
    )


def little_endian_transpose(vectors, out, threads):
    HONEST.transpose(vectors, out, threads)
    out.planes[...] = out.planes[..., ::-1].copy()


FAULTS = {
    "another summation order": with_rows(lambda rows, query: (rows[:, ::-1], query[::-1])),
    "sums in float64": with_rows(lambda rows, query: (rows.astype(float), query.astype(float))),
    "flushed subnormals": with_rows(flushed),
    "a dropped tail": with_rows(without_tail),
    "reversed tie-break": with_top_k(lambda d, k: np.lexsort((-np.arange(len(d)), d))[:k]),
    "NaN first": with_top_k(lambda d, k: np.lexsort((d, ~np.isnan(d)))[:k]),
    "a bound slightly too tight": with_top_k(tight_screen),
    "a stale memo": faulty(top_k=stale_top_k),
    "little-endian planes": faulty(transpose=little_endian_transpose),
    "a missed second hop": patched("hnsw", "search", acorn, "two_hops", one_hop),
    "one scout too few": patched("hnsw", "search", acorn, "SCOUTS", lambda count: count - 1),
    "pruning on ties": patched("hnsw", "insert", select, "measured_from", prune_on_ties),
    "a batch that cannot see itself": patched("hnsw", "insert", insert, "choose", unseen_batch),
    "a short shore": patched("hnsw", "repair", repair, "shore", lambda f: lambda *a: f(*a)[:-1]),
    "no rotation": patched("rabitq", "encode", rotation, "hadamard", lambda _: lambda x: x),
    "a 3-bit query": patched(
        "rabitq", "estimate", estimate, "highest_level", lambda _: lambda b: 7
    ),
}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("fault", FAULTS)
def test_the_fault_is_caught(fault):
    def run_all():
        for prop in properties():
            if prop.is_drawn and not prop.borrowed(FAULTS[fault]):
                prop.run(FAULTS[fault], effort=0.2, shrink=False)

    with pytest.raises(AssertionError, match=r"is 0x[0-9a-f]+ .* not 0x"):
        run_all()


def test_every_operation_has_a_property_of_its_own():
    inseparable = ("bsi.hold", "bsi.release")
    own = [p for p in properties() if len(p.operations) == 1 or p.operations == inseparable]
    covered = {operation for p in own if p.is_drawn for operation in p.operations}
    assert covered == {f"{system}.{name}" for system in SYSTEMS for name in operations(system)}
