"""One Chromium for all of the tests, which can reach nothing but loopback."""

import os
import shutil
import socket
import warnings

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from tests.browser.front import HOSTS
from tests.world import World

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_QUIET = ("--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update")
_PATIENCE_MS = 20_000


@pytest.fixture(scope="session")
def chromium():
    path = next(filter(None, map(shutil.which, _NAMES)), None)
    if path is None:
        notice = "The browser tests need Chromium on PATH."
        if os.environ.get("REQUIRE_BROWSER"):
            pytest.fail(notice, pytrace=False)
        # A skip's reason is not shown unless it is asked for.
        warnings.warn(f"Skipped: {notice}", stacklevel=1)
        pytest.skip(notice)
    return path


@pytest.fixture(scope="session")
def front_socket():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener


@pytest_asyncio.fixture(scope="session", loop_scope="session")
async def browser(chromium, front_socket):
    rules = [f"MAP {host} 127.0.0.1:{front_socket.getsockname()[1]}" for host in HOSTS]
    resolving = "--host-resolver-rules=" + ", ".join([*rules, "MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1"])
    expect.set_options(timeout=_PATIENCE_MS)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=chromium, args=[*_QUIET, "--no-proxy-server", resolving]
        )
        yield browser
        await browser.close()


@pytest_asyncio.fixture(loop_scope="session")
async def page(browser):
    """A phone's screen. No script may fail on it, and nothing may be stopped by a content security policy."""
    context = await browser.new_context(viewport={"width": 360, "height": 640}, ignore_https_errors=True)
    context.set_default_timeout(_PATIENCE_MS)
    faults = []
    context.on("weberror", lambda failure: faults.append(failure.error.message))
    # That one is said of every answer that is not a 200.
    context.on(
        "console",
        lambda line: line.type != "error" or "Failed to load resource" in line.text or faults.append(line.text),
    )
    yield await context.new_page()
    await context.close()
    assert faults == []


@pytest_asyncio.fixture(loop_scope="session")
async def world(chromium, tmp_path, database):
    """As elsewhere, but on the browser's event loop."""
    async with World(tmp_path / "data", database) as world:
        await world.start()
        yield world
    world.check_nothing_leaked_or_broke()
