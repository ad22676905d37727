"""A test client that acts as a browser without JavaScript, behind a proxy that strips the path of PUBLIC_URL."""

import html
import re
from itertools import cycle

from tests.world import url_in


def words(response):
    """Return the page's text without its tags, as one line."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def path_in(message):
    """Return the path below /app of the first URL in a chat message."""
    return url_in(message).partition("/app")[2]


class Tab:
    """A browser tab, which keeps its session cookie and the latest CSRF token. Paths are relative to /app."""

    def __init__(self, world, ports=()):
        """Create a tab. With `ports`, requests go to each of those replicas in turn."""
        self.world = world
        self._urls = cycle([f"http://127.0.0.1:{port}" for port in ports] or [world.url])
        self.cookie = ""
        self.csrf = ""

    async def get(self, path):
        return await self.request("GET", path)

    async def text(self, path):
        """Fetch a page, assert that its status is 200, and return its text."""
        response = await self.get(path)
        assert response.status_code == 200, words(response)
        return words(response)

    async def post(self, path, headers=None, **fields):
        """Submit a form, with the CSRF token."""
        return await self.request("POST", path, headers, data={"csrf": self.csrf} | fields)

    async def request(self, method, path, headers=None, **more):
        headers = {"Cookie": self.cookie} | (headers or {})
        response = await self.world.http.request(
            method, f"{next(self._urls)}/app{path}", headers=headers, timeout=30, **more
        )
        if cookie := response.headers.get("Set-Cookie"):
            self.cookie = cookie.partition(";")[0]
            self.world.secrets |= {self.cookie.partition("=")[2]} - {""}
        if found := re.search(r'name="csrf" value="(\w+)"', response.text):
            self.csrf = found[1]
        return response


async def link_from(world, command, user=None):
    """Send a command, and return the path of the link in the bot's reply.

    Its token is added to the secrets that must reach neither the log nor the database.
    """
    path = path_in(await (user or world.admin).ask(command))
    world.secrets.add(path.rpartition("/")[2])
    return path


async def sign_in(world, user=None):
    """Return a tab that has signed in through /web."""
    tab = Tab(world)
    assert (await tab.post(await link_from(world, "/web", user))).status_code == 303
    await tab.text("/parts/state")
    return tab
