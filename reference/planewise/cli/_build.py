"""`planewise build`."""

import argparse
import os

import numpy as np

import planewise as pw
from planewise import _arrays
from planewise._qbit._options import refuse_outside_int8
from planewise.cli._common import Commands, add_command, add_machine_options, batches
from planewise.formats._vectors import read_array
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
