import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
os.environ["SPOMLIB_QUIET"] = "1"

# No deadline: the first example of a test may have to wait for Numba.
settings.register_profile(
    "quick",
    derandomize=True,
    max_examples=30,
    deadline=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """Start the longest test first, or one worker would end alone with it."""
    items.sort(key=lambda item: not item.get_closest_marker("package"))


@pytest.fixture(scope="session")
def root():
    """The top of the checkout."""
    return Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared(root):
    """The reference material beside the checkout."""
    folder = root.parent / "shared"
    if not (folder / "claims.md").is_file():
        pytest.skip("the reference material, ../shared, is absent")
    return folder
