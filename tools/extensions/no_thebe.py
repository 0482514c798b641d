"""A Sphinx extension that takes Thebe's scripts off every page.

The book has no live kernel. Jupyter Book adds them all the same, and one of them twice, which is
an error in the browser.
"""

from typing import Any

from sphinx.application import Sphinx


def remove(app: Sphinx, page: str, template: str, context: dict[str, Any], tree: Any) -> None:
    scripts = context["script_files"]
    scripts[:] = [s for s in scripts if "thebe" not in f"{s.filename}{s.attributes}".lower()]


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("html-page-context", remove, priority=900)
    return {"parallel_read_safe": True}
