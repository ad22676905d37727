"""A browser with no script, behind a proxy that takes off the path of PUBLIC_URL."""

import html
import re
from itertools import cycle

from tests.world import url_in


def words(response):
    """The page's text, as one line."""
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", response.text)).split())


def path_in(message):
    return url_in(message).partition("/app")[2]


class Tab:
    def __init__(self, world, ports=()):
        """With ports, each request goes to the next replica."""
        self.world = world
        self._urls = cycle([f"http://127.0.0.1:{port}" for port in ports] or [world.url])
        self.cookie = ""
        self.csrf = ""

    async def get(self, path):
        return await self.request("GET", path)

    async def text(self, path):
        response = await self.get(path)
        assert response.status_code == 200, words(response)
        return words(response)

    async def post(self, path, headers=None, **fields):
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
    """The path of the link that the bot answers with. Its token must reach neither the log nor the database."""
    path = path_in(await (user or world.admin).ask(command))
    world.secrets.add(path.rpartition("/")[2])
    return path


async def sign_in(world, user=None):
    tab = Tab(world)
    assert (await tab.post(await link_from(world, "/web", user))).status_code == 303
    await tab.text("/parts/state")
    return tab
