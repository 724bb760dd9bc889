"""The conformance suite: does a backend return the specification's bits?

Run it by `planewise conformance BACKEND`, by `pytest --pyargs planewise_conformance`, or
by calling `run`.
"""

from planewise_conformance._report import Failure, Report
from planewise_conformance._run import run

__all__ = ["Failure", "Report", "run"]
