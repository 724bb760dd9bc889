"""Small cases with answers that are plain to see, and that graph indexes often get wrong."""

from typing import Any

import numpy as np

import planewise as pw
from planewise.backend import Backend
from planewise_conformance._compare import same_bits
from planewise_conformance._properties import checks


def line(count: int) -> np.ndarray:
    """Return rows (0, 0), (1, 0), (2, 0) and so on."""
    return np.column_stack([np.arange(count), np.zeros(count)])


def built(backend: Backend, rows: Any, **settings: Any) -> pw.HNSW:
    index = pw.HNSW(2, M=4, ef_construction=12, ef_search=12, backend=backend, **settings)
    index.add(rows)
    return index


def finds(index: pw.HNSW, expected: Any, query: Any = (0, 0), **options: Any) -> None:
    found = index.search(query, len(expected), **options)
    same_bits(f"ids, given {options}", found.ids[0], np.array(expected))


@checks("hnsw.insert hnsw.search", "H10 A1", lambda: ["auto", "postfilter", "acorn", "exact"])
def filters_on_a_line(backend: Backend, strategy: str) -> None:
    index, ids = built(backend, line(300)), np.arange(300)
    finds(index, [0, 1, 2, 3, 4], strategy=strategy)
    finds(index, [40, 90, -1], allow=[40, 90], strategy=strategy)
    finds(index, [-1], allow=[], strategy=strategy)
    finds(index, [7, 17, 27, 37, 47], allow=ids % 10 == 7, strategy=strategy)
    finds(index, [270, 271, 272, 273, 274], allow=ids >= 270, strategy=strategy)
    finds(index, [90, 91, 92, 93, 94], allow=ids >= 90, strategy=strategy)
    finds(index, ids[:200], strategy=strategy)


@checks("hnsw.repair hnsw.search", "H8", lambda: [range(100), range(100, 200), range(300)])
def deletes_on_a_line(backend: Backend, removed: range) -> None:
    """Even a gap far wider than ef_construction is bridged."""
    index, middle = built(backend, line(300)), (149.4, 0)
    index.remove(removed)
    left = sorted(set(range(300)) - set(removed), key=lambda id_: abs(id_ - middle[0]))
    for _ in range(2):
        finds(index, [*left, -1][:6], middle)
        index.compact()
    index.add(line(300)[removed], removed)
    for id_ in removed[::20]:
        finds(index, [id_], (id_, 0))


@checks("hnsw.insert hnsw.search", "H7", lambda: ["copies first", "copies last"])
def copies_trap_no_walk(backend: Backend, order: str) -> None:
    parts = [np.zeros((200, 2)), line(101)[1:]]
    rows = np.vstack(parts if order == "copies first" else parts[::-1])
    index = built(backend, rows)
    copies, others = (np.flatnonzero(side) for side in (rows[:, 0] == 0, rows[:, 0] > 0))
    same_bits("each row finds itself", index.search(rows[others], 1).ids[:, 0], others)
    finds(index, copies[:50])
    finds(index, [*copies, *others], ef=300)


@checks("hnsw.search", "H1 E4", lambda: ["f64", "f32", "f16", "bf16", "i8", "b1", "rabitq"])
def sizes_are_kept(backend: Backend, quantization: str) -> None:
    for metric, rows, query, distances in (
        ("l2", [[3, 4], [0, 0], [30, 40]], [0, 0], [0, 5, 50]),
        ("cosine", [[1, 0], [-1, 0], [1e-25, 0], [0, 0]], [1, 0], [0, 0, 1, 2]),
        ("ip", [[1, 0], [5, 0], [0, 0]], [2, 0], [-10, -2, 0]),
    ):
        index = built(backend, rows, metric=metric, quantization=quantization)
        same_bits(metric, index.search(query, len(rows)).distances[0], np.array(distances, float))
        if not np.isfinite(index.search(query, len(rows), rescore=False).distances).all():
            raise AssertionError(f"an estimate under {metric} is not finite")
