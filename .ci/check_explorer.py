"""Drives the explorer in headless Chromium, on a notebook server of its own on 127.0.0.1.

python .ci/check_explorer.py [SCREENSHOT.png]
"""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import nbformat
from playwright.sync_api import Page, expect, sync_playwright

CELL = 'import jaxprop as jp\njp.explore(jp.Analysis(fix=["spectral_index"]))'
PATIENCE = 120  # seconds, for each step
OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def notebook_server(folder: Path) -> Iterator[str]:
    """Give the address of a notebook that holds `CELL`."""
    kernel = {"kernelspec": {"name": "python3", "display_name": "Python 3"}}
    cells = [nbformat.v4.new_code_cell(CELL)]
    nbformat.write(nbformat.v4.new_notebook(cells=cells, metadata=kernel), folder / "a.ipynb")
    private = {f"JUPYTER_{name}_DIR": str(folder / name) for name in ("CONFIG", "DATA", "RUNTIME")}
    environment = os.environ | private | {"JUPYTER_TOKEN": secrets.token_hex(16)}
    command = [sys.executable, "-m", "notebook", "--no-browser", "--ip=127.0.0.1", "--port=0"]
    command += ["--allow-root", "--log-level=ERROR", "--LabApp.extension_manager=readonly"]
    with subprocess.Popen(command, cwd=folder, env=environment) as server:
        try:
            deadline = time.monotonic() + PATIENCE
            while not (found := list((folder / "RUNTIME").glob("jpserver-*.json"))):
                assert server.poll() is None, "the server has stopped"
                assert time.monotonic() < deadline, "the server did not start"
                time.sleep(0.2)
            time.sleep(1)  # until that file is written
            about = json.loads(found[0].read_text())
            yield f"{about['url']}notebooks/a.ipynb?token={about['token']}"
        finally:
            server.terminate()


def run_the_cell(page: Page) -> None:
    """A request that comes before the kernel is ready is lost, so repeat it until it is taken."""
    page.add_locator_handler(page.locator(".jp-Dialog .jp-mod-accept"), lambda it: it.click())
    expect(page.locator(".jp-Toolbar-kernelName")).to_contain_text("Python 3")
    expect(page.locator(".jp-Notebook-ExecutionIndicator")).to_have_attribute("data-status", "idle")
    prompt = page.locator(".jp-InputPrompt").first
    for _ in range(PATIENCE // 2):
        page.locator(".jp-Cell .cm-content").first.click()
        page.keyboard.press("Control+Enter")
        page.wait_for_timeout(2000)
        if prompt.inner_text() != "[ ]:":
            return


def drive(page: Page) -> None:
    run_the_cell(page)
    handles, image = page.locator(".noUi-handle"), page.locator("img.widget-image")
    status = page.locator(".widget-html pre").first
    expect(handles).to_have_count(4)
    expect(status).to_contain_text("for 50 points")
    before, picture = status.inner_text(), image.screenshot()

    box = handles.first.bounding_box()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.down()
    page.mouse.move(box["x"] + 25, box["y"] + box["height"] / 2, steps=5)
    # The button is still down, so the model follows while the slider is dragged.
    expect(status).not_to_have_text(before)
    page.mouse.up()
    assert image.screenshot() != picture, "the figure did not change"
    print(f"A drag took {before!r} to {status.inner_text()!r}")

    page.get_by_role("button", name="Fit from here").click()
    expect(status).to_contain_text(re.compile(r"χ² = 27\.0"))
    expect(page.locator(".widget-readout").first).to_contain_text(re.compile(r"^63\."))
    page.wait_for_timeout(2000)  # the browser's rounding of the sliders must not undo the fit
    expect(page.locator(".widget-html pre").last).to_contain_text("converged")
    print(f"The button gave {status.inner_text()!r}")


chromium = shutil.which(os.environ.get("CHROMIUM", "chromium"))
assert chromium, "install Chromium, or name it in CHROMIUM"
expect.set_options(timeout=1000 * PATIENCE)
with (
    tempfile.TemporaryDirectory() as name,
    notebook_server(Path(name)) as address,
    sync_playwright() as playwright,
):
    browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
    page = browser.new_page(viewport={"width": 1400, "height": 1000})
    page.set_default_timeout(1000 * PATIENCE)
    page.goto(address)
    try:
        drive(page)
    finally:
        if len(sys.argv) > 1:
            page.locator(".jp-Cell").first.screenshot(path=sys.argv[1])
