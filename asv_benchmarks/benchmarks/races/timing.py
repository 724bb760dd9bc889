"""Timing rivals in turn, so that a busy machine slows all alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass

ROUNDS = 7

PAUSE = 0.03
"""Seconds for one rival's idle threads to stop spinning before the next is timed."""


@dataclass(frozen=True)
class Outcome:
    """The best round of each side, in seconds for one unit of the task."""

    task: str
    peer: str
    ours: float
    theirs: float
    note: str = ""


def best_times(*rivals: Callable[[], object], rounds: int = ROUNDS) -> list[float]:
    """Return each rival's best time, after a round that warms it up."""
    times: list[list[float]] = [[] for _ in rivals]
    for _ in range(rounds + 1):
        for rival, record in zip(rivals, times, strict=True):
            time.sleep(PAUSE)
            start = time.perf_counter()
            rival()
            record.append(time.perf_counter() - start)
    return [min(record[1:]) for record in times]
