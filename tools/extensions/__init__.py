"""The Sphinx extensions that `_config.yml` loads, so that any build gives the whole book."""

from typing import Any

from sphinx.application import Sphinx


def setup(app: Sphinx) -> dict[str, Any]:
    # In this order, since cells are folded after they have run.
    for name in ("execution", "folding", "no_thebe", "ways_in"):
        app.setup_extension(f"{__name__}.{name}")
    return {"parallel_read_safe": True}
