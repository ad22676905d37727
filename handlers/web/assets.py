"""Serves the static styles, scripts and icons."""

import hashlib
from pathlib import Path

from aiohttp import web

_FOLDER = Path(__file__).parent / "static"
_TYPES = {".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}


class Assets:
    """The static files, held in memory.

    Their URLs include a hash of their content, so a browser may cache them forever.
    """

    def __init__(self) -> None:
        self._files = {path.name: path.read_bytes() for path in sorted(_FOLDER.iterdir()) if path.suffix in _TYPES}
        self.version = hashlib.sha256(b"".join(self._files.values())).hexdigest()[:12]

    async def serve(self, request: web.Request) -> web.Response:
        name = request.match_info["name"]
        if name not in self._files:
            raise web.HTTPNotFound
        response = web.Response(body=self._files[name], content_type=_TYPES[Path(name).suffix], charset="utf-8")
        # During an upgrade, a page from one replica can request its files from a replica of another version. That reply
        # must not be cached.
        if request.match_info["version"] == self.version:
            response.headers["Cache-Control"] = "public, max-age=31536000, immutable"
        return response
