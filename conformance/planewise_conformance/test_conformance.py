"""Every property, on every backend, as pytest sees them."""

import os

import pytest

import planewise as pw
from planewise.backend._registry import ENVIRONMENT_VARIABLE, resolve
from planewise_conformance._properties import Property, properties

SEED = int(os.environ.get("PLANEWISE_SEED", "0"))
EFFORT = float(os.environ.get("PLANEWISE_EFFORT", "1"))
NAMES = [name] if (name := os.environ.get(ENVIRONMENT_VARIABLE)) else pw.backends()


@pytest.mark.parametrize(
    ("name", "prop"),
    [
        pytest.param(name, prop, id=f"{name}-{prop.name}")
        for name in NAMES
        for prop in properties()
        if not (name == "reference" and prop.is_drawn)  # It would be compared with itself.
    ],
)
def test_property(name: str, prop: Property) -> None:
    backend = resolve(name)
    if borrowed := prop.borrowed(backend):
        pytest.skip(f"{name} does not implement {', '.join(borrowed)}")
    prop.run(backend, SEED, EFFORT)
