import pytest

from tools.publishing import site
from tools.publishing.browser import chromium, find_chromium


@pytest.fixture(scope="module")
def browser():
    if not find_chromium():
        pytest.skip("no Chromium: put one on the PATH, or set SPOMLIB_CHROMIUM")
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="session")
def html():
    """The folder of the built book."""
    site.build()
    return site.HTML
