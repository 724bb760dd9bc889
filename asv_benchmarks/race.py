"""Race planewise against its peers, and print a Markdown table."""

import argparse
import importlib

from benchmarks.data import NAMES, load

SYSTEMS = ["qbit", "hnsw", "filters", "rabitq", "bsi"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("system", choices=SYSTEMS)
    parser.add_argument("--data", nargs="+", default=NAMES, choices=NAMES)
    parser.add_argument("--threads", nargs="+", type=int)
    options = parser.parse_args()
    system = importlib.import_module(f"benchmarks.races.{options.system}")

    print("| data | threads | task | peer | ours, ms | peer, ms | speed-up |")
    print("|---|--:|---|---|--:|--:|--:|")
    for name in getattr(system, "DATA", options.data):
        for threads in options.threads or system.THREADS:
            for outcome in system.races(load(name) if name in NAMES else None, threads):
                task = f"{outcome.task} ({outcome.note})" if outcome.note else outcome.task
                ours, theirs = (float(f"{1e3 * t:.3g}") for t in (outcome.ours, outcome.theirs))
                cells = name, threads, task, outcome.peer, f"{ours:,g}", f"{theirs:,g}"
                print(
                    "|",
                    " | ".join(map(str, cells)),
                    f"| {outcome.theirs / outcome.ours:.1f}× |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
