"""A Sphinx extension that writes the reader's notebooks, and leads to them from each page."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx
from sphinx.config import Config

from ..publishing.contents import address, pages
from ..reader import FOLDER
from ..reader.notebooks import write_notebooks

NOTICE = (
    '<p class="spom-run">To change this chapter and run it, {binder}'
    '<a href="{download}" download>download its notebook</a> or use <code>make lab</code>: '
    'see <a href="{help}#work-in-the-book">Work in the book</a>.</p>'
)


def add_address(app: Sphinx, config: Config) -> None:
    if found := address():
        config.html_theme_options.update(
            repository_url=found.repository,
            repository_branch="main",
            use_repository_button=True,
            launch_buttons={
                "binderhub_url": "https://mybinder.org",
                "notebook_interface": "jupyterlab",
            },
        )


def lead_to_notebook(app: Sphinx, name: str, template: str, context: Any, tree: Any) -> None:
    """The theme's buttons would give the source, which Jupyter cannot render."""
    page = next((page for page in pages() if page.name == name), None)
    if page is None:
        return
    file, binder = f"{FOLDER}/{page.reader_file}", ""
    download = context["pathto"](file, 1)
    for button in _buttons(context["header_buttons"]):
        if button.get("label") == "download-source-button":
            button.update(url=download, tooltip="Download this page to work in")
        elif button.get("text") == "Binder":
            button["url"] = button["url"].replace(f"{name}.ipynb", file)
            binder = f'<a href="{button["url"]}">open it on Binder</a>, '
    if page.is_notebook and page.part:
        notice = NOTICE.format(
            binder=binder, download=download, help=context["pathto"](app.config.root_doc)
        )
        context["body"] = context["body"].replace("</h1>", f"</h1>\n{notice}", 1)


def _buttons(buttons: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    for button in buttons:
        yield button
        yield from _buttons(button.get("buttons", []))


def finish(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.name == "html":
        write_notebooks(Path(app.outdir))


def setup(app: Sphinx) -> dict[str, Any]:
    app.connect("config-inited", add_address)
    app.connect("html-page-context", lead_to_notebook, priority=900)
    app.connect("build-finished", finish)
    return {"parallel_read_safe": True}
