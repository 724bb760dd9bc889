"""`planewise demo`: each system on 1,500 embedded nouns, checked against the reference."""

import argparse
from dataclasses import dataclass
from importlib.resources import files

import numpy as np

import planewise as pw
from planewise.backend._registry import resolve
from planewise.cli._common import Commands, add_command, show_table

K = 10
SHOWN = 4
SAMPLE_STEP = 30


def register(commands: Commands) -> None:
    parser = add_command(commands, "demo", demo)
    parser.add_argument("--word", default="lemon", help="the noun to start from; default: lemon")
    parser.add_argument("--backend", help="the backend to compare with the reference")


@dataclass
class Demo:
    """The data, and the tally of comparisons so far."""

    backend: str
    words: np.ndarray
    vectors: np.ndarray
    categories: np.ndarray
    chosen: int
    compared: int = 0
    different: int = 0

    @property
    def query(self) -> np.ndarray:
        return self.vectors[self.chosen]

    @property
    def sample(self) -> np.ndarray:
        return self.vectors[::SAMPLE_STEP]

    def names(self, found: pw.Neighbors) -> str:
        """Return the first few words found, the chosen one apart."""
        ids = found.ids[0, : found.counts[0]]
        return ", ".join(self.words[ids[ids != self.chosen][:SHOWN]])

    def compare(self, *pairs: tuple[np.ndarray, np.ndarray]) -> str:
        """Compare the bits of arrays from the backend with those from the reference."""
        same = all(ours.tobytes() == theirs.tobytes() for ours, theirs in pairs)
        self.compared += sum(theirs.size for _, theirs in pairs)
        self.different += not same
        return "same" if same else "DIFFER"

    def compare_results(self, *pairs: tuple[pw.Neighbors, pw.Neighbors]) -> str:
        return self.compare(
            *((ours.ids, theirs.ids) for ours, theirs in pairs),
            *((ours.distances, theirs.distances) for ours, theirs in pairs),
        )


def demo(options: argparse.Namespace) -> int:
    """Search real embeddings, and compare the fast backend's bits with the reference's."""
    backend = resolve(options.backend)
    with files("planewise").joinpath("data/words.npz").open("rb") as file, np.load(file) as data:
        words, vectors, categories = data["words"], data["vectors"], data["categories"]
    if options.word not in words:
        raise ValueError(f"{options.word!r} is not among the nouns; try {', '.join(words[::400])}")
    run = Demo(backend.name, words, vectors, categories, list(words).index(options.word))

    print(f"{len(words):,} English nouns, each a vector of {vectors.shape[1]} numbers.")
    print(f"Backend {backend.name}: {backend.describe()}")
    print("The first run compiles for some seconds.", flush=True)
    _qbit(run)

    if run.different:
        print(f"\n{backend.name} DIFFERS from the reference in {run.different} comparisons.")
    elif backend.name == "reference":
        print("\nThe reference was compared only with itself.")
    else:
        print(
            f"\n{backend.name} equals the reference, bit for bit, in all {run.compared:,} values."
        )
    return int(run.different > 0)


def _qbit(run: Demo) -> None:
    print(f'\nQBit: the neighbours of "{run.words[run.chosen]}", from more and more bit planes\n')
    truth = (reference := pw.QBit(run.vectors, backend="reference")).search(run.sample, K, "cosine")
    lines = []
    for precision in (1, 8, 10, 16, 32):
        columns = pw.QBit(run.vectors, backend=run.backend), reference
        one, expected = (column.search(run.query, K, "cosine", precision) for column in columns)
        many, also = (column.search(run.sample, K, "cosine", precision) for column in columns)
        bits = run.compare_results((one, expected), (many, also))
        stored, read = expected.plan.bytes_read, one.plan.bytes_read
        recall = f"{many.recall(truth):.2f}"
        lines.append((precision, recall, f"{stored:,}", f"{read:,}", bits, run.names(one)))
    show_table((">planes", ">recall", ">their bytes", ">bytes read", "bits", "nearest"), lines)
    print(f"\nRecall is of the true top {K}, over {len(run.sample)} nouns. 32 planes are exact.")
    if read < stored:
        print("A search skips most bytes, after one pass that sketches the rows.")
