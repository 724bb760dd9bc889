"""The races, for asv: our time as a share of the peer's, so that lower is better."""

import importlib.util
import math
from types import ModuleType

from .data import NAMES, load
from .races import bsi, filters, hnsw, qbit, rabitq


def _shares(system: ModuleType) -> dict[tuple[str, int, str], float]:
    if not all(map(importlib.util.find_spec, system.PEERS)):
        return {}
    return {
        (name, threads, outcome.task): outcome.ours / outcome.theirs
        for name in ([system.DATA] if system is bsi else NAMES)
        for threads in system.THREADS
        for outcome in system.races(None if system is bsi else load(name), threads)
    }


class _Race:
    param_names = ("data", "threads", "task")
    unit = "our time / the peer's"

    def track_share(self, shares: dict[tuple[str, int, str], float], *key: object) -> float:
        return shares.get(key, math.nan)


class QBit(_Race):
    params = (NAMES, qbit.THREADS, list(qbit.TASKS))

    def setup_cache(self) -> dict[tuple[str, int, str], float]:
        return _shares(qbit)


class HNSW(_Race):
    params = (NAMES, hnsw.THREADS, list(hnsw.TASKS))

    def setup_cache(self) -> dict[tuple[str, int, str], float]:
        return _shares(hnsw)


class Filters(_Race):
    params = (NAMES, filters.THREADS, list(filters.TASKS))

    def setup_cache(self) -> dict[tuple[str, int, str], float]:
        return _shares(filters)


class RaBitQ(_Race):
    params = (NAMES, rabitq.THREADS, list(rabitq.TASKS))

    def setup_cache(self) -> dict[tuple[str, int, str], float]:
        return _shares(rabitq)


class BSI(_Race):
    params = ([bsi.DATA], bsi.THREADS, list(bsi.TASKS))

    def setup_cache(self) -> dict[tuple[str, int, str], float]:
        return _shares(bsi)
