"""Sending each part of a job to its own worker."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any


def submit(
    client: Any, function: Callable[..., Any], parts: Iterable[tuple[Any, ...]]
) -> list[Any]:
    """Start `function(*part)` for each part.

    Part n always prefers the same worker, where its data then is, but any other may step in.
    Data travels inside its task: what `scatter` sends would be lost with a worker.
    """
    workers = sorted(client.nthreads())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        return [
            client.submit(
                function,
                *part,
                workers=[workers[number % len(workers)]] if workers else None,
                allow_other_workers=bool(workers),
                pure=False,
            )
            for number, part in enumerate(parts)
        ]
