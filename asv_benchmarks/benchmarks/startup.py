"""What a new process waits for."""

ROWS = """
import numpy, planewise
rows = numpy.random.default_rng(0).standard_normal((1000, 384), numpy.float32)
"""

FIRST_SEARCH = {
    "qbit": ROWS + "planewise.QBit(rows).search(rows[0], 10)",
    "hnsw": ROWS + "index = planewise.HNSW(384); index.add(rows); index.search(rows[0], 10)",
    "rabitq": ROWS + "planewise.RaBitQ(rows).search(rows[0], 10)",
}

EMPTY_CACHE = """
import os, tempfile
folder = tempfile.TemporaryDirectory()
os.environ["PLANEWISE_CACHE_DIR"] = folder.name
"""


def timeraw_import() -> str:
    return "import planewise"


class FirstSearch:
    """Import, build from 1,000 rows, and search."""

    params = (list(FIRST_SEARCH),)
    param_names = ("system",)
    number, repeat, rounds = 1, 3, 1

    def setup(self, system: str) -> None:
        exec(FIRST_SEARCH[system], {})

    def timeraw_cached(self, system: str) -> str:
        return FIRST_SEARCH[system]

    def timeraw_cold(self, system: str) -> tuple[str, str]:
        return FIRST_SEARCH[system], EMPTY_CACHE
