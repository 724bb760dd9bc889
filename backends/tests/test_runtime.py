"""The compile cache, and threads."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest

import planewise as pw
import planewise_numba
from planewise_numba._runtime import threads
from planewise_numba._runtime.threads import MOST_COST, share

PROGRAM = "import planewise as pw; print(pw.QBit([[3, 4]], backend='numba').distances([0, 0]))"


AT_ONCE = """
from concurrent.futures import ThreadPoolExecutor
from planewise_numba import backend

systems = ["qbit", "hnsw", "rabitq", "bsi"]
print(all(ThreadPoolExecutor(4).map(getattr, [backend] * 4, systems)))
"""


def run(program=PROGRAM, **environment):
    environment = {**os.environ, **{name: str(value) for name, value in environment.items()}}
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.strip()


def stamps(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("*/*")}


def test_the_cache_is_reused_mended_and_never_stale(tmp_path):
    package, cache = tmp_path / "site" / "planewise_numba", tmp_path / "cache"
    shutil.copytree(planewise_numba.__path__[0], package)
    settings = {"PYTHONPATH": package.parent, "PLANEWISE_CACHE_DIR": cache}
    assert run(**settings) == "[5.]"
    first = stamps(cache)
    assert first
    assert (run(**settings), stamps(cache)) == ("[5.]", first)

    for entry in first:
        entry.write_bytes(entry.read_bytes()[:-100])
    assert run(**settings) == "[5.]"

    # Change a helper in another file than its kernel's, keeping the size and the date.
    source = package / "_exact" / "metrics.py"
    status = source.stat()
    source.write_bytes(source.read_bytes().replace(b"distance + 0.0", b"distance + 1.0"))
    os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    shutil.rmtree(source.parent / "__pycache__", ignore_errors=True)
    assert run(**settings) == "[6.]"
    assert not [path for path in package.rglob("*") if path.suffix in (".nbi", ".nbc")]


def test_no_writable_cache_is_no_error():
    assert run(PLANEWISE_CACHE_DIR=Path(__file__) / "below-a-file") == "[5.]"


def test_threads_may_start_different_systems_at_once():
    assert run(AT_ONCE) == "True"


@pytest.mark.parametrize("count", [0, 1, 1000, 100_003])
@pytest.mark.parametrize("workers", [1, 3])
def test_chunks_cover_the_range_once_and_are_bounded(count, workers):
    cost = 1 << 14
    chunks = sorted(chunk for part in share(list, count, cost, workers, 64) for chunk in part)
    assert [n for start, stop in chunks for n in range(start, stop)] == list(range(count))
    assert all(start % 64 == 0 and (stop - start) * cost <= MOST_COST for start, stop in chunks)


def test_workers_really_run_side_by_side():
    meeting = threading.Barrier(3, timeout=60)
    assert sorted(share(lambda chunks: meeting.wait(), 3, MOST_COST, 3)) == [0, 1, 2]


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_stops_every_worker(workers):
    drawn = []

    def worker(chunks):
        for chunk in chunks:
            drawn.append(chunk)
            if threading.current_thread() is threading.main_thread():
                raise KeyboardInterrupt
            time.sleep(0.001)

    with pytest.raises(KeyboardInterrupt):
        share(worker, 10_000, MOST_COST, workers)
    assert len(drawn) < 10_000


def test_a_helpers_error_reaches_the_caller():
    meeting = threading.Barrier(2, timeout=60)

    def worker(chunks):
        meeting.wait()
        if threading.current_thread() is not threading.main_thread():
            raise MemoryError

    with pytest.raises(MemoryError):
        share(worker, 2, MOST_COST, 2)


def _search_in_child(column, query):
    assert threads._pool.cache_info().currsize == 0
    assert column.search(query, 1, threads=2).ids[0, 0] == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_forked_child_can_search(words):
    column = pw.QBit(words, backend="numba", threads=2)
    child = multiprocessing.get_context("fork").Process(
        target=_search_in_child, args=(column, words[:20])
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0
