"""The reader's notebooks in a real JupyterLab, started as `make lab` starts it."""

import json
import os
import re
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect

from tools.notebooks import ROOT, read

pytestmark = pytest.mark.browser

LAB = [sys.executable, "-m", "tools.reader.lab", "--folder"]
FIRST = "01-n-patch.ipynb"
IDLE = "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("lab") / "notebooks"


@pytest.fixture(scope="module")
def lab(html, folder):
    """The address of the first chapter."""
    top = folder.parent
    settings = top / "settings" / "@jupyterlab" / "notebook-extension"
    settings.mkdir(parents=True)
    (settings / "tracker.jupyterlab-settings").write_text('{"windowingMode": "none"}')
    folders = dict(
        JUPYTER_RUNTIME_DIR="run",
        JUPYTER_CONFIG_DIR="config",
        JUPYTERLAB_SETTINGS_DIR="settings",
        JUPYTERLAB_WORKSPACES_DIR="workspaces",
    )
    environment = os.environ | {name: str(top / folder) for name, folder in folders.items()}
    options = "--no-browser --allow-root --ip=127.0.0.1 --expose-app-in-browser --LabApp.news_url="
    offline = (
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    )
    command = [*LAB, folder, *options.split(), *offline]
    with subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.DEVNULL) as server:
        try:
            deadline = time.monotonic() + 120
            while not (found := list(top.glob("run/jpserver-*-open.html"))):
                assert server.poll() is None and time.monotonic() < deadline
                time.sleep(0.5)
            about = json.loads(next(found[0].parent.glob("jpserver-*.json")).read_text())
            yield f"{about['url']}lab/tree/{FIRST}?reset&token={about['token']}"
        finally:
            server.terminate()


@pytest.fixture
def page(browser, lab):
    page = browser.new_page()
    page.set_default_timeout(180_000)
    expect.set_options(timeout=180_000)
    page.goto(lab)
    page.wait_for_function(IDLE)
    yield page
    page.close()


def run_all(page, value):
    """Type a value for s, and return when the last cell has run."""
    line = page.locator(".cm-line", has_text=re.compile(r"^s = .*#")).first
    line.click()
    page.keyboard.press("Home")
    for _ in line.inner_text().partition("  #")[0]:
        page.keyboard.press("Delete")
    page.keyboard.type(f"s = {value}")
    page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
    page.wait_for_function(IDLE)
    expect(page.locator(".jp-InputPrompt", has_text="*")).to_have_count(0)
    assert page.locator("[data-mime-type='application/vnd.jupyter.stderr']").count() == 0


def test_a_reader_changes_s_and_sees_new_figures_and_ticks(page, folder):
    def figures():
        return set(page.locator(".jp-OutputArea img").evaluate_all("all => all.map(i => i.src)"))

    ticks = page.locator(".jp-OutputArea p", has_text="✓")
    expect(page.locator(".jp-OutputArea img").nth(4)).to_be_attached()
    stored, stored_ticks = figures(), ticks.all_inner_texts()
    assert len(stored_ticks) > 10
    assert page.locator(".jp-InputPlaceholder", has_text="How this is checked").count() > 3

    run_all(page, 0.9)
    picture, remark = page.locator(".widget-html img"), page.locator(".widget-html p")
    expect(picture).to_be_attached()
    assert len(figures() - stored) >= 3
    assert ticks.count() > 10 and set(stored_ticks) - set(ticks.all_inner_texts())
    assert page.locator(".jp-OutputArea", has_text="✗").count() == 0

    before = picture.get_attribute("src"), remark.inner_text()
    page.locator(".noUi-handle").press("ArrowLeft")
    expect(remark).not_to_have_text(before[1])
    assert picture.get_attribute("src") != before[0]

    answer = page.locator(".jp-OutputArea", has_text="[41, 101, 158]")
    assert answer.count() == 0
    page.locator(".jp-InputPlaceholder", has_text="# Solution").first.click()
    page.locator(".cm-line:visible", has_text="# Solution").click()
    page.keyboard.press("Control+Enter")
    expect(answer).to_be_attached()

    run_all(page, 1.5)
    expect(page.locator(".jp-OutputArea", has_text="s = 1.5 is outside").last).to_be_attached()

    page.evaluate("window.jupyterapp.commands.execute('docmanager:save')")
    subprocess.run([*LAB, folder, "--copy-only"], cwd=ROOT, check=True)
    assert any(cell.source.count("s = 1.5  #") for cell in read(folder / FIRST).cells)


def test_links_open_their_pages_rendered(page):
    page.locator(".jp-MarkdownCell a", has_text="the next chapter").first.click()
    expect(page.locator("h1:visible", has_text="The branching limit")).to_be_visible()
    page.locator(".jp-DirListing-itemText", has_text="00-intro").dblclick()
    page.locator("a:visible", has_text="truncation bound").first.click()
    expect(page.locator(".jp-MarkdownViewer h3", has_text="truncation bound")).to_be_in_viewport()
