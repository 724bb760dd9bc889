"""Timing rivals in turn, so that a busy machine slows all alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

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


@dataclass(frozen=True)
class Curve:
    """A search's recall and seconds a query, at each of some settings."""

    name: str
    recalls: np.ndarray
    seconds: np.ndarray


def best_times(*rivals: Callable[[], object], rounds: int = ROUNDS, calls: int = 1) -> list[float]:
    """Return each rival's best time, after a round that warms it up.

    In each round a rival is called some times in a row, and each call is timed.
    """
    times: list[list[float]] = [[] for _ in rivals]
    for _ in range(rounds + 1):
        for rival, record in zip(rivals, times, strict=True):
            time.sleep(PAUSE)
            for _ in range(calls):
                start = time.perf_counter()
                rival()
                record.append(time.perf_counter() - start)
    return [min(record[calls:]) for record in times]


@dataclass(frozen=True)
class Rival:
    """A search with one knob that trades time for recall."""

    name: str
    search: Callable[[np.ndarray, int], np.ndarray]
    """Given queries and a setting of the knob, returns ids."""
    knob: str = "ef"
    settings: range = range(10, 1281)


def recall(ids: np.ndarray, truth: np.ndarray) -> float:
    """Return the share of the true ids that were found."""
    return float((ids[:, :, np.newaxis] == truth[:, np.newaxis]).any(axis=1).mean())


def least_setting(
    rival: Rival, queries: np.ndarray, truth: np.ndarray, target: float
) -> int | None:
    """Return the lowest setting that reaches a recall, by doubling and then bisection."""

    def reaches(setting: int) -> bool:
        return recall(rival.search(queries, setting), truth) >= target

    low, high = rival.settings[0] - 1, rival.settings[0]
    while not reaches(high):
        if high == rival.settings[-1]:
            return None
        low, high = high, min(2 * high, rival.settings[-1])
    while high - low > 1 + high // 50:
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


def at_recall(
    teams: dict[str, list[Rival]],
    queries: np.ndarray,
    truth: np.ndarray,
    target: float,
    rounds: int = ROUNDS,
) -> dict[str, tuple[float, str]]:
    """Return each team's best seconds a query at a recall, and who made that time."""
    entries = [
        (team, rival, setting)
        for team, rivals in teams.items()
        for rival in rivals
        if (setting := least_setting(rival, queries, truth, target)) is not None
    ]
    times = best_times(
        *(partial(rival.search, queries, n) for _, rival, n in entries), rounds=rounds
    )
    best = dict.fromkeys(teams, (float("inf"), "none reaches the recall"))
    for (team, rival, setting), seconds in zip(entries, times, strict=True):
        knob = f", {rival.knob} {setting}" if rival.knob else ""
        best[team] = min(best[team], (seconds / len(queries), rival.name + knob))
    return best


def outcome(task: str, ours: tuple[float, str], theirs: tuple[float, str]) -> Outcome:
    """Pair two results of `at_recall`."""
    return Outcome(task, theirs[1], ours[0], theirs[0], ours[1])


def one_by_one(rival: Rival) -> Rival:
    """Return the same rival, making one call for each query."""

    def search(queries: np.ndarray, setting: int) -> np.ndarray:
        return np.vstack([rival.search(query, setting) for query in queries[:, np.newaxis]])

    return Rival(rival.name, search, rival.knob, rival.settings)
