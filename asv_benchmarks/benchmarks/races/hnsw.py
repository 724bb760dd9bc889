"""HNSW against the faster of hnswlib and faiss, and on i8 codes against usearch and SymphonyQG."""

from collections.abc import Iterator

from ..data import Dataset
from . import graphs
from .timing import Outcome, at_recall, one_by_one, outcome

PEERS = ("faiss",)
THREADS = [1]
RECALLS = (0.95, 0.99)
MATCHES = {
    "f32": ("f32", "floats"),
    "i8": ("i8", "floats"),
    "one call a query": ("f32 singly", "floats singly"),
    "i8 against usearch": ("i8", "usearch"),
    "i8 against SymphonyQG": ("i8", "symphony"),
}
TASKS = (
    "f32, build on two threads",
    "i8, build on two threads",
    *(f"{kind}, recall {r}" for r in RECALLS for kind in MATCHES),
)


def races(data: Dataset, threads: int) -> Iterator[Outcome]:
    names = graphs.installed("faiss", "hnswlib")
    index, seconds = graphs.built(data, "f32")
    fastest, note = min(names, key=lambda name: graphs.built(data, name)[1]), ""
    if "hnswlib" in names:
        share = index.info()["memory"]["total"] / graphs.built(data, "hnswlib")[0].index_file_size()
        note = f"memory {share:.2f} of hnswlib's file"
    yield Outcome(TASKS[0], fastest, seconds, graphs.built(data, fastest)[1], note)
    for peer in graphs.installed("usearch"):
        yield Outcome(TASKS[1], peer, graphs.built(data, "i8")[1], graphs.built(data, peer)[1])

    members = {
        "f32": ["f32"],
        "i8": ["i8"],
        "floats": names,
        "usearch": graphs.installed("usearch"),
        "symphony": graphs.installed("SymqgIndex", "SymqgIndex, 8 bits"),
    }
    teams = {team: [graphs.rival(data, name) for name in some] for team, some in members.items()}
    teams |= {f"{team} singly": list(map(one_by_one, teams[team])) for team in ("f32", "floats")}
    truth = graphs.truth(data)
    for target in RECALLS:
        best = at_recall(teams, data.queries, truth, target)
        for kind, (ours, theirs) in MATCHES.items():
            if teams[theirs]:
                yield outcome(f"{kind}, recall {target}", best[ours], best[theirs])
