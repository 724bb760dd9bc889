"""What a new process waits for."""

FIRST_SEARCH = """
import numpy, planewise
rows = numpy.random.default_rng(0).standard_normal((5000, 384), numpy.float32)
planewise.QBit(rows).search(rows[0], 10)
"""

EMPTY_CACHE = """
import os, tempfile
folder = tempfile.TemporaryDirectory()
os.environ["PLANEWISE_CACHE_DIR"] = folder.name
"""


class Startup:
    number, repeat, rounds = 1, 3, 1

    def setup(self) -> None:
        exec(FIRST_SEARCH, {})

    def timeraw_import(self) -> str:
        return "import planewise"

    def timeraw_first_search_cached(self) -> str:
        return FIRST_SEARCH

    def timeraw_first_search_cold(self) -> tuple[str, str]:
        return FIRST_SEARCH, EMPTY_CACHE
