"""Fixtures that share one Chromium among the browser tests. It can reach nothing but loopback."""

import socket

import pytest
import pytest_asyncio
from playwright.async_api import async_playwright, expect

from tests.browser.https_proxy import HOSTS
from tests.programs import require_program
from tests.world import World

_NAMES = ("chromium", "chromium-browser", "google-chrome")
_QUIET = ("--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update")
_TIMEOUT_MS = 20_000


@pytest.fixture(scope="session")
def chromium():
    return require_program(*_NAMES)


@pytest.fixture(scope="session")
def front_socket():
    """The listening socket to which the browser resolves the HTTPS proxy's host names."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        yield listener


@pytest_asyncio.fixture(scope="session", loop_scope="session")
async def browser(chromium, front_socket):
    rules = [f"MAP {host} 127.0.0.1:{front_socket.getsockname()[1]}" for host in HOSTS]
    resolving = "--host-resolver-rules=" + ", ".join([*rules, "MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1"])
    expect.set_options(timeout=_TIMEOUT_MS)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(
            executable_path=chromium, args=[*_QUIET, "--no-proxy-server", resolving]
        )
        yield browser
        await browser.close()


@pytest_asyncio.fixture(loop_scope="session")
async def page(browser):
    """A phone-sized page. The test fails on a script error or a content security policy violation."""
    context = await browser.new_context(viewport={"width": 360, "height": 640}, ignore_https_errors=True)
    context.set_default_timeout(_TIMEOUT_MS)
    errors = []
    context.on("weberror", lambda failure: errors.append(failure.error.message))
    # Chromium logs "Failed to load resource" for every error status, so that message is ignored.
    context.on(
        "console",
        lambda line: line.type != "error" or "Failed to load resource" in line.text or errors.append(line.text),
    )
    yield await context.new_page()
    await context.close()
    assert errors == []


@pytest_asyncio.fixture(loop_scope="session")
async def world(chromium, tmp_path, database):
    """The usual `world` fixture, but on the browser's event loop."""
    async with World(tmp_path / "data", database) as world:
        await world.start()
        yield world
    world.check_nothing_leaked_or_broke()
