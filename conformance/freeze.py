"""Add calls to planewise_conformance/data/test_vectors.json. A call that is there stays as it is.

Each scene uses the public classes on the reference. The last call that it makes of each of
its operations is kept, with its arguments in full, so that no random generator is needed
to repeat it.
"""

import json
import pkgutil
from pathlib import Path

import numpy as np

import planewise as pw
from planewise.backend._reference import REFERENCE
from planewise_conformance._calls import watched
from planewise_conformance._frozen import decoded, encoded, outcome

PATH = Path(__file__).parent / "planewise_conformance/data/test_vectors.json"
rng = np.random.default_rng(0)
vectors = {vector["name"]: vector for vector in json.loads(PATH.read_text())["vectors"]}
calls = {}
backend = watched(REFERENCE, lambda call: calls.update({call.operation: encoded(call.arguments)}))


def add(operation, note, rules, arguments, result):
    name = f"{operation}: {note}"
    facts = {"operation": operation, "rules": rules.split(), "arguments": arguments}
    vectors.setdefault(name, {"name": name, **facts, "result": encoded(result)})


def keep(operation, note, rules):
    """Keep the last call of an operation."""
    arguments = calls[operation]
    if "out" in arguments:  # It holds whatever was in memory.
        planes = arguments["out"]["planes"]
        planes["hex"] = "0" * len(planes["hex"])
    add(operation, note, rules, arguments, outcome(REFERENCE, operation, decoded(arguments)))


def function(name, note, rules, **arguments):
    """Keep a call of a function of the specification that lies above the backends."""
    result = pkgutil.resolve_name(f"planewise.{name}")(**arguments)
    add(name, note, rules, encoded(arguments), result)


def qbit():
    for dtype in ("int8", "bfloat16", "float32", "float64"):
        rows = (rng.normal(size=(3, 10)) * 40).clip(-127, 127)
        column = pw.QBit(rows, dtype, backend=backend)
        keep("qbit.transpose", dtype, "Q2")
        column.to_numpy([2, 0])
        keep("qbit.untranspose", dtype, "Q2")
        for precision in (1, 5, None):
            column.distances(rows[0] / 3, "l2", precision)
            keep("qbit.distances", f"{dtype} at precision {precision or 'full'}", "E1 E2 Q3")
    column = pw.QBit(pw.quantize(rng.normal(size=(3, 16))), "int8", 8, backend)
    column.distances(rng.normal(size=16), "ip", 3, quantized=True)
    keep("qbit.distances", "Lloyd-Max codes in two groups", "Q5")

    long = pw.QBit(rng.normal(size=(2, 136)), backend=backend)
    odd = [
        [1e30, 0],
        [1e-25, 1e-25],
        [0, -0.0],
        [np.nan, 1],
        [1, 2],
        [1, 2],
        [np.inf, 1],
        [1e-42, 0],
    ]
    for metric in ("l2", "l2sq", "cosine", "ip"):
        long.distances(rng.normal(size=136), metric, 12 if metric == "l2" else None)
        keep("qbit.distances", f"{metric} over three rounds of lanes", "E1 E2 Q3")
        pw.QBit(odd, backend=backend).search([[1, 2], [0, 0]], 7, metric)
        keep("qbit.top_k", f"{metric} with ties, NaN and extreme sizes", "E3 E4 Q6")


def hnsw():
    small = {"M": 2, "M0": 4, "ef_construction": 6, "backend": backend}
    rows = rng.normal(size=(40, 3))
    index = pw.HNSW(3, **small)
    index.add(rows[:30])
    index.add(np.vstack([rows[30:], rows[:1]]))
    keep("hnsw.insert", "a batch", "H5 H6")
    index.search(rows[:2] + 0.01, 3, ef=4)
    keep("hnsw.search", "a walk that meets a copy", "H3 H4 H7")
    for strategy in ("postfilter", "acorn"):
        index.search(rows[:2], 2, 3, np.arange(0, 40, 2), strategy)
        keep("hnsw.search", strategy, "H3 A1" if strategy == "acorn" else "H3")
    index.search(rows[:2], 1, 1, np.arange(0, 40, 2))
    keep("hnsw.search", "thrifty post-filtering", "A2")
    index.remove(range(0, 40, 3))
    index.compact()
    keep("hnsw.repair", "a third removed", "H8")
    for quantization in ("f64", "f16", "bf16", "i8", "b1", "rabitq"):
        index = pw.HNSW(3, "cosine", quantization, **small)
        index.add(rows[:6])
        index.search(rows[7], 2, strategy="exact", rescore=False)
        keep("hnsw.scan", quantization, "H1")
    index.search(rows[7], 2)
    keep("hnsw.search", "rescoring", "H9")


def rabitq():
    for metric, bits, dimension in (
        ("l2sq", 1, 5),
        ("ip", 4, 64),
        ("cosine", 1, 130),
        ("l2", 8, 3),
    ):
        note, rows = (
            f"{metric}, {bits} bits, {dimension} dimensions",
            rng.normal(size=(4, dimension)),
        )
        codes = pw.RaBitQ(rows[1:], metric, bits, 2**63 + 5, backend)
        keep("rabitq.encode", note, "E5 R1 R2 R3")
        codes.estimate(rows[0])
        keep("rabitq.estimate", note, "R4 R5")
        codes.search(rows[0], 1, oversample=2, rescore=dimension < 64)
        if dimension <= 64:
            keep("rabitq.search", note, "R7")


def bsi():
    keys = [3, 65535, 65536, 3, -1, 9]
    a = pw.NumericIndexedVector(keys, [1.5, -7.25, 3, 0.25, 0, -8], 5, 2, backend=backend)
    keep("bsi.build", "a repeated key and a zero", "B2")
    b = pw.NumericIndexedVector([3, 4, 9, 65535], np.int8([-2, 5, 0, 3]), backend=backend)
    for name in ("__add__", "__sub__", "__mul__", "__truediv__", "minimum", "maximum"):
        getattr(a, name)(b)
        keep("bsi.arithmetic", f"{name.strip('_')} of two formats", "B1 B3 B4")
    scenes = {
        "a scalar on the left": lambda: 0.7 / a,
        "growing": lambda: a * 1000,
        "wrapping": lambda: (
            pw.NumericIndexedVector([1, 2], np.uint8([3, 9]), 4, 0, "wrap", backend) - 5
        ),
        "an overflow": lambda: a * 2**62,
    }
    for note, scene in scenes.items():
        try:
            scene()
        except OverflowError:
            assert note == "an overflow"
        keep("bsi.arithmetic", note, "B1 B5")
    for name in ("eq", "ne", "lt", "le", "gt", "ge"):
        getattr(a, f"__{name}__")(b)
        keep("bsi.compare", name, "B3 B4")
    huge = pw.NumericIndexedVector([1, 2], [2**64 - 1, 2**63], backend=backend)
    for operation, rules, scene in [
        ("rows", "B2", a.to_numpy),
        ("get", "B2", lambda: a.get([9, 5, -1])),
        ("select", "B2", lambda: a.filter(b)),
        ("count", "B2", a.count),
        ("release", "B2", a.slices),
        ("hold", "B2", lambda: a.from_clickhouse(b.to_clickhouse(), "u4", "i1", backend=backend)),
        ("isin", "B4", lambda: a.isin([3, -8, 2])),
        ("totals", "B7", huge.sum),
        ("dot", "B7", lambda: a.dot(b)),
        ("kth", "B7", lambda: a.quantile(0.4)),
        ("distinct", "B7", a.distinct_count),
    ]:
        scene()
        keep(f"bsi.{operation}", "a small vector", rules)


def above_the_backends():
    counters, keys = np.arange(24), np.array([0, 1, 2**32 - 1], np.uint32)
    function("spec.exact.randomness.random_words", "seed 7", "E5", seed=7, counters=counters[:4])
    function("spec.hnsw.graph.choose_levels", "M 2", "H2", seed=7, counters=counters, M=2)
    terms = rng.normal(size=200).astype(np.float32)[np.newaxis]
    function("spec.exact.summation.lane_sum", "200 terms", "E1", terms=terms)
    function(
        "spec.rabitq.codes.centroid_of",
        "cosine",
        "R2",
        vectors=terms.reshape(-1, 2),
        metric="cosine",
    )
    function(
        "spec.qbit.lloyd_max.decode",
        "every code",
        "Q5",
        codes=np.arange(-128, 128).astype("i1"),
        precision=8,
    )
    floats = rng.normal(size=(2, 3)).astype(np.float32)
    for quantization in ("f16", "bf16", "i8", "b1"):
        function(
            "spec.hnsw.space.encode",
            quantization,
            "H1",
            vectors=floats,
            quantization=quantization,
            metric="l2",
        )
    function("spec.bsi.hashing.murmur32", "uint32", "B8", keys=keys)
    function("spec.bsi.hashing.murmur64", "uint64", "B8", keys=keys.astype(np.uint64) << 32)
    function("spec.bsi.positions.buckets_of", "1,000 buckets", "B8", keys=keys, buckets=1000)


if __name__ == "__main__":
    for scene in (qbit, hnsw, rabitq, bsi, above_the_backends):
        scene()
    lines = ",\n".join(json.dumps(vector, separators=(",", ":")) for vector in vectors.values())
    PATH.write_text(f'{{"version":1,"vectors":[\n{lines}\n]}}\n')
