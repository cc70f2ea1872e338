import pytest
from playwright.sync_api import expect

from tests.support.browser import chromium

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    # Playwright runs an event loop on this thread, so it must not outlive the module.
    with chromium() as launched:
        yield launched


@pytest.fixture
def visit(browser, request):
    """Opens a page. The test fails if a script does, or if anything is asked of another place."""
    faults = []

    def open_page(url, width=1200, height=900, **options):
        page = browser.new_page(viewport={"width": width, "height": height}, **options)
        root = url.partition("#")[0]
        request.addfinalizer(page.close)
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "net::ERR_" in line.text or faults.append(line.text))
        page.on("request", lambda asked: asked.url.startswith(root) or faults.append(asked.url))
        page.goto(url)
        return page

    yield open_page
    assert faults == []
