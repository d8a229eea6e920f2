import os
import shutil
from contextlib import ExitStack, closing

import pytest

from tests.service.web.plant import Plant, launch


@pytest.fixture
def make_plant(tmp_path):
    with ExitStack() as stack:
        yield lambda *streams, **options: stack.enter_context(closing(Plant(tmp_path, *streams, **options)))


@pytest.fixture(scope="module")
def browser():
    missing = pytest.fail if os.environ.get("STREAMSLDS_REQUIRE_BROWSER") else pytest.skip
    try:
        from playwright.sync_api import expect, sync_playwright
    except ImportError:
        missing("needs playwright, from the extra 'browser'")
    if not shutil.which("chromium"):
        missing("needs chromium on the PATH")
    expect.set_options(timeout=60_000)
    with sync_playwright() as playwright, closing(launch(playwright)) as browser:
        yield browser


@pytest.fixture
def expect(browser):
    from playwright.sync_api import expect

    return expect


@pytest.fixture
def visit(browser):
    """Opens a tab. No script may fail in it, and it may ask nothing of any other address."""
    faults, contexts = [], []

    def visit(url, place="", **options):
        contexts.append(browser.new_context(**options))
        tab = contexts[-1].new_page()
        tab.set_default_timeout(60_000)
        tab.on("pageerror", lambda error: faults.append(error))
        tab.on("console", lambda line: "Content Security" in line.text and faults.append(line.text))
        tab.on("request", lambda request: request.url.startswith(url) or faults.append(request.url))
        tab.goto(f"{url}#{place}")
        return tab

    yield visit
    for context in contexts:
        context.close()
    assert not faults
