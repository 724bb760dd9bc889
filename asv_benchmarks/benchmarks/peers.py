"""The races, for asv: our time as a share of the peer's, so that lower is better."""

import importlib.util
import math
from types import ModuleType

from .data import NAMES, load
from .races import qbit

THREADS = [1, 2]


def _shares(system: ModuleType) -> dict[tuple[str, int, str], float]:
    if not all(map(importlib.util.find_spec, system.PEERS)):
        return {}
    return {
        (name, threads, outcome.task): outcome.ours / outcome.theirs
        for name in NAMES
        for threads in THREADS
        for outcome in system.races(load(name), threads)
    }


class _Race:
    param_names = ("data", "threads", "task")
    unit = "our time / the peer's"

    def track_share(self, shares: dict[tuple[str, int, str], float], *key: object) -> float:
        return shares.get(key, math.nan)


class QBit(_Race):
    params = (NAMES, THREADS, list(qbit.TASKS))

    def setup_cache(self) -> dict[tuple[str, int, str], float]:
        return _shares(qbit)
