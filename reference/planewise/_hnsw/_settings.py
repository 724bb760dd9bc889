"""The settings of an index, and the checks on the vectors that it takes."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, Self, cast, get_args

import numpy as np

from planewise import _arrays, _checks
from planewise.spec.exact.metrics import Metric
from planewise.spec.hnsw.graph import Parameters
from planewise.spec.hnsw.space import Quantization, encode

MAX_DIMENSION = 1 << 16
MAX_DEGREE = 1024
MAX_BATCH = 4096

OVERSAMPLE = {"f16": 1.5, "bf16": 1.5, "i8": 2, "b1": 10}
"""The default for each quantization that loses something."""

FLOAT64_RANGE = 1e-140, 1e140
"""Within this, no squared distance or inner product leaves the range of float64."""


@dataclass(frozen=True)
class Settings:
    """The arguments of `HNSW`, checked."""

    dim: int
    metric: Metric
    quantization: Quantization
    M: int
    M0: int
    ef_construction: int
    ef_search: int
    seed: int
    extend_candidates: bool
    keep_pruned: bool
    batch_size: int
    originals: str

    @classmethod
    def checked(cls, given: dict[str, Any]) -> Self:
        """Return the settings that some arguments, or a file's header, mean."""
        quantization = _checks.option("quantization", given["quantization"], get_args(Quantization))
        originals = _checks.option("originals", given["originals"], ("memory", "disk", "drop"))
        M = _checks.integer("M", given["M"], 2, MAX_DEGREE)
        return cls(
            _checks.integer("dim", given["dim"], 1, MAX_DIMENSION),
            _checks.metric(given["metric"]),
            cast(Quantization, quantization),
            M,
            _checks.integer("M0", 2 * M if given["M0"] is None else given["M0"], 2, 2 * MAX_DEGREE),
            _checks.integer("ef_construction", given["ef_construction"], 1, _checks.MAX_K),
            _checks.integer("ef_search", given["ef_search"], 1, _checks.MAX_K),
            _checks.seed(given["seed"]),
            _checks.flag("extend_candidates", given["extend_candidates"]),
            _checks.flag("keep_pruned", given["keep_pruned"]),
            _checks.integer("batch_size", given["batch_size"], 1, MAX_BATCH),
            originals,
        )

    def as_dict(self) -> dict[str, Any]:
        """Undo `checked`."""
        return asdict(self)

    @cached_property
    def parameters(self) -> Parameters:
        """The part that shapes the graph."""
        return Parameters(
            self.M, self.M0, self.ef_construction, self.extend_candidates, self.keep_pruned
        )

    @cached_property
    def is_lossy(self) -> bool:
        """Whether codes are less than the vectors."""
        return self.quantization in OVERSAMPLE

    @cached_property
    def has_originals(self) -> bool:
        """Whether float32 vectors are kept beside the codes."""
        return self.is_lossy and self.originals != "drop"

    @property
    def links_by_originals(self) -> bool:
        """Whether the codes are too coarse to build a good graph on, and need not be."""
        return self.has_originals and self.quantization == "b1"

    @cached_property
    def dtype(self) -> np.dtype:
        """The type that vectors and queries are cast to."""
        return np.dtype(np.float64 if self.quantization == "f64" else np.float32)

    @cached_property
    def code_bytes(self) -> int:
        """The size of one code."""
        return encode(np.zeros((1, self.dim), self.dtype), self.quantization, self.metric).size

    def floats(self, name: str, vectors: np.ndarray, first_row: int = 0) -> np.ndarray:
        """Return vectors or queries as the index measures them."""
        floats = _arrays.finite(name, vectors, self.dtype, first_row)
        if self.quantization == "f64" and self.metric in ("l2sq", "ip"):
            self._refuse_sizes(
                name, floats, first_row, *FLOAT64_RANGE, "use l2 or cosine, or scale it"
            )
        return floats

    def storable(self, name: str, vectors: np.ndarray, first_row: int = 0) -> np.ndarray:
        """Return `floats`, refusing any whose code would be infinite or would vanish."""
        floats = self.floats(name, vectors, first_row)
        if self.quantization == "f16" and self.metric != "cosine":
            self._refuse_sizes(name, floats, first_row, 2.0**-24, 65504, "use bf16, or scale it")
        elif self.quantization == "bf16":
            self._refuse_sizes(name, floats, first_row, 2.0**-133, 3.38e38, "use f32, or scale it")
        return floats

    def _refuse_sizes(
        self, name: str, floats: np.ndarray, first_row: int, low: float, high: float, advice: str
    ) -> None:
        sizes = abs(floats).max(axis=1)
        outside = (sizes > high) | ((sizes < low) & (sizes > 0))
        if outside.any():
            row = _arrays.first_row(outside)
            raise ValueError(
                f"the largest element of {name} row {first_row + row} is {sizes[row]:.3g}, and "
                f"{self.quantization} under {self.metric} takes {low:.3g} to {high:.3g}; {advice}"
            )
