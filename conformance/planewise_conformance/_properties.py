"""What a property is, and how one is run against a backend."""

import importlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import hypothesis
from hypothesis import HealthCheck, Phase
from hypothesis.strategies import SearchStrategy

from planewise.backend import Backend
from planewise.backend._registry import own_operations

Check: TypeAlias = Callable[[Backend, Any], None]

MODULES = ("_qbit.agreement", "_qbit.known")


@dataclass(frozen=True)
class Property:
    """Something that must hold for a backend, on drawn cases or on a fixed list of them."""

    check: Check
    operations: tuple[str, ...]
    """The operations that it puts to the test, as `system.method`."""
    rules: tuple[str, ...]
    cases: SearchStrategy[Any] | Callable[[], Iterable[Any]]
    examples: int
    always: Sequence[Any] = ()
    """Cases that are tried whatever is drawn, so that no seed misses a whole kind of input."""

    @property
    def name(self) -> str:
        return f"{self.operations[0].partition('.')[0]}.{self.check.__name__}"

    @property
    def is_drawn(self) -> bool:
        """Whether it compares the backend with the reference on drawn cases."""
        return isinstance(self.cases, SearchStrategy)

    def borrowed(self, backend: Backend) -> list[str]:
        """Return its operations that the backend leaves to the reference."""
        parts = [operation.partition(".") for operation in self.operations]
        return ["".join(p) for p in parts if p[2] not in own_operations(backend, p[0])]

    def run(self, backend: Backend, seed: int = 0, effort: float = 1, shrink: bool = True) -> None:
        """Raise if the property does not hold. `effort` multiplies the number of examples."""
        for case in self.always if isinstance(self.cases, SearchStrategy) else self.cases():
            try:
                self.check(backend, case)
            except Exception as error:
                error.add_note(f"Case: {case!r}")
                raise
        if not isinstance(self.cases, SearchStrategy):
            return

        @hypothesis.seed(seed)
        @hypothesis.settings(
            max_examples=max(1, round(self.examples * effort)),
            phases=[Phase.generate, Phase.shrink] if shrink else [Phase.generate],
            deadline=None,
            database=None,
            derandomize=False,
            report_multiple_bugs=False,
            suppress_health_check=list(HealthCheck),
        )
        @hypothesis.given(self.cases)
        def holds(case: Any) -> None:
            self.check(backend, case)

        holds()


_registered: list[Property] = []


def checks(
    operations: str,
    rules: str,
    cases: SearchStrategy[Any] | Callable[[], Iterable[Any]],
    examples: int = 100,
    always: Sequence[Any] = (),
) -> Callable[[Check], Check]:
    """Register `check(backend, case)`. Operations and rules are separated by spaces."""

    def register(check: Check) -> Check:
        words = tuple(operations.split()), tuple(rules.split())
        _registered.append(Property(check, *words, cases, examples, always))
        return check

    return register


def properties() -> list[Property]:
    """Return every property."""
    for module in MODULES:
        importlib.import_module(f"{__package__}.{module}")
    return list(_registered)
