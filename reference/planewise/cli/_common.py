"""What several commands share."""

import argparse
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import numpy as np
from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from rich.table import Table

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"


def add_command(commands: Commands, name: str, run: Any) -> argparse.ArgumentParser:
    """Add a command whose help is its function's docstring."""
    parser = commands.add_parser(name, help=run.__doc__, description=run.__doc__)
    parser.set_defaults(run=run)
    return parser


def add_machine_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that change speed, and no result."""
    parser.add_argument("--backend", help="default: $PLANEWISE_BACKEND, else the best installed")
    parser.add_argument("--threads", type=int, help="default: all cores")


def given(options: argparse.Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Return those of some options that were given."""
    return {name: value for name in names if (value := getattr(options, name, None)) is not None}


@contextmanager
def progress(label: str, total: int | None) -> Iterator[Callable[..., None]]:
    """Show a bar on a terminal, and yield the function that tells it how much is done.

    That takes the total too, if it is not known at first.
    """
    console = Console(stderr=True)
    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=total)
        yield lambda done, total=total: bar.update(task, completed=done, total=total)


def batches(label: str, rows: np.ndarray, size: int) -> Iterator[tuple[int, np.ndarray]]:
    """Yield each batch and its first row's number, under a progress bar."""
    with progress(label, len(rows)) as report:
        for start in range(0, max(len(rows), 1), size):
            yield start, rows[start : start + size]
            report(min(start + size, len(rows)))


def show_table(headings: Iterable[str], lines: Iterable[Iterable[object]]) -> None:
    """Print a table. A heading that starts with `>` aligns its column to the right."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for heading in headings:
        justify: Any = "right" if heading.startswith(">") else "left"
        table.add_column(heading.removeprefix(">"), justify=justify, overflow="fold")
    for line in lines:
        table.add_row(*map(str, line))
    Console(markup=False, highlight=False).print(table)
