"""Settings shared by the project's tests."""

import os

import hypothesis
import numpy as np
import pytest

import planewise as pw

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[hypothesis.HealthCheck.too_slow],
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(params=pw.backends())
def backend(request):
    return request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def words():
    """The 1,500 embeddings that ship with the demo."""
    with np.load(os.path.join(pw.__path__[0], "data", "words.npz")) as data:
        vectors = data["vectors"]
    vectors.flags.writeable = False
    return vectors
