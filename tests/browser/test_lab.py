"""A chapter in a real JupyterLab."""

import json
import os
import re
import shutil
import subprocess
import sys
import time

import pytest
from playwright.sync_api import expect

from tools.notebooks import BOOK

pytestmark = pytest.mark.browser


@pytest.fixture
def lab(browser, tmp_path):
    shutil.copy(BOOK / "talk" / "n-patch.ipynb", tmp_path)
    settings = tmp_path / "settings" / "@jupyterlab" / "notebook-extension"
    settings.mkdir(parents=True)
    (settings / "tracker.jupyterlab-settings").write_text('{"windowingMode": "none"}')
    folders = dict(
        JUPYTER_RUNTIME_DIR="run",
        JUPYTER_CONFIG_DIR="config",
        JUPYTERLAB_SETTINGS_DIR="settings",
        JUPYTERLAB_WORKSPACES_DIR="workspaces",
    )
    environment = os.environ | {name: str(tmp_path / folder) for name, folder in folders.items()}
    environment["PATH"] = os.path.dirname(sys.executable) + os.pathsep + environment["PATH"]
    options = "--no-browser --allow-root --ip=127.0.0.1 --expose-app-in-browser --LabApp.news_url="
    offline = (
        "--LabApp.extension_manager=readonly",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
    )
    command = [sys.executable, "-m", "jupyterlab", *options.split(), *offline]
    with subprocess.Popen(
        command, cwd=tmp_path, env=environment, stderr=subprocess.DEVNULL
    ) as server:
        try:
            deadline = time.monotonic() + 120
            while not (found := list(tmp_path.glob("run/jpserver-*-open.html"))):
                assert server.poll() is None and time.monotonic() < deadline
                time.sleep(0.5)
            about = json.loads(next(found[0].parent.glob("jpserver-*.json")).read_text())
            yield f"{about['url']}lab/tree/n-patch.ipynb?token={about['token']}"
        finally:
            server.terminate()


def test_a_slider_recomputes(browser, lab):
    page = browser.new_page()
    page.set_default_timeout(180_000)
    page.goto(lab)
    page.wait_for_function(
        "window.jupyterapp?.shell.currentWidget?.sessionContext?.session?.kernel?.status == 'idle'"
    )
    page.evaluate("window.jupyterapp.commands.execute('notebook:run-all-cells')")
    remark = page.locator(".widget-html p")
    expect(remark).to_have_text(re.compile(r"9\.33e\+05 years"), timeout=180_000)
    picture = page.locator(".widget-html img").get_attribute("src")
    page.locator(".noUi-handle").press("ArrowRight")
    expect(remark).to_have_text(re.compile(r"\d\.\d+e\+(09|1\d) years"), timeout=60_000)
    assert page.locator(".widget-html img").get_attribute("src") != picture
    page.close()
