"""`planewise build`."""

import argparse
import os
from typing import get_args

import numpy as np

import planewise as pw
from planewise import _arrays
from planewise._qbit._options import refuse_outside_int8
from planewise.cli._common import (
    Commands,
    add_command,
    add_machine_options,
    batches,
    given,
    progress,
)
from planewise.formats._vectors import read_array
from planewise.spec.exact.metrics import METRICS
from planewise.spec.hnsw.space import Quantization
from planewise.spec.qbit.elements import ELEMENTS

BATCH_ELEMENTS = 1 << 22


def register(commands: Commands) -> None:
    build = commands.add_parser("build", help="Build a searchable file from vectors.")
    kinds = build.add_subparsers(title="kinds", metavar="KIND", required=True)

    parser = _add_kind(kinds, "qbit", qbit)
    parser.add_argument(
        "--dtype", choices=ELEMENTS, type=str.lower, default="float32", help="default: float32"
    )
    parser.add_argument("--stride", type=int, help="elements in a group; default: all")

    parser = _add_kind(kinds, "hnsw", hnsw)
    _add_index_options(parser)
    add = parser.add_argument
    add("--quantization", choices=get_args(Quantization), help="default: f32")
    add("-M", "--M", type=int, help="links that a new node makes; default: 16")
    add("--M0", type=int, help="most links on layer 0; default: 2M")
    add("--ef-construction", type=int, metavar="EF", help="default: 200")
    add("--ef-search", type=int, metavar="EF", help="default: 64")
    add("--ids", metavar="INPUT", help="a .npy file with each row's id; default: positions")

    _add_index_options(_add_kind(kinds, "rabitq", rabitq))


def _add_index_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--metric", choices=METRICS, help="default: l2sq")
    add("--bits", type=int, help="RaBitQ's bits a dimension; default: 1")
    add("--seed", type=int, help="default: 0")
    add("--drop-originals", action="store_true", help="keep only codes, so searches estimate")


def _add_kind(kinds: Commands, name: str, run: object) -> argparse.ArgumentParser:
    parser = add_command(kinds, name, run)
    parser.add_argument("input", metavar="INPUT", help="a .npy file with one vector a row")
    parser.add_argument("output", metavar="OUTPUT", help="the file to write")
    add_machine_options(parser)
    return parser


def _vectors(options: argparse.Namespace) -> np.ndarray:
    if os.path.exists(options.output) and os.path.samefile(options.input, options.output):
        raise ValueError(f"{options.output} is the input; name another file for the output")
    return _arrays.matrix(options.input, read_array(options.input))


def qbit(options: argparse.Namespace) -> None:
    """Store vectors as bit planes."""
    vectors = _vectors(options)
    column = pw.QBit(vectors[:0], options.dtype, options.stride, options.backend)
    column.reserve(len(vectors))
    for start, batch in batches("transposing", vectors, BATCH_ELEMENTS // column.dim + 1):
        if column.dtype == "int8":
            refuse_outside_int8(options.input, batch, start)
        column.append(batch, options.threads)
    column.save(options.output)
    print(f"{options.output}: {len(column):,} rows of {column.clickhouse_type}")


def hnsw(options: argparse.Namespace) -> None:
    """Build a graph index."""
    vectors = _vectors(options)
    names = "metric", "quantization", "M", "M0", "ef_construction", "ef_search", "seed", "bits"
    index = pw.HNSW(vectors.shape[1], backend=options.backend, **given(options, names))
    ids = read_array(options.ids) if options.ids else None
    with progress("linking", len(vectors)) as report:
        index.add(vectors, ids, options.threads, progress=report)
    if options.drop_originals:
        index.drop_originals()
    index.save(options.output)
    print(f"{options.output}: {len(index):,} rows of HNSW({index.dim}, {index.quantization})")


def rabitq(options: argparse.Namespace) -> None:
    """Build a flat index of RaBitQ codes."""
    vectors = _vectors(options)
    settings = given(options, ("metric", "bits", "seed", "backend", "threads"))
    with progress("coding", len(vectors)) as report:
        index = pw.RaBitQ(
            vectors, keep_originals=not options.drop_originals, progress=report, **settings
        )
    index.save(options.output)
    print(f"{options.output}: {len(index):,} rows of RaBitQ({index.dim})")
