"""Serves the demo's web page, which shows one simulated user's chat."""

from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from urllib.parse import quote

from aiohttp import web
from aiohttp.typedefs import Handler

from botsvc.sandbox.telegram.markup import MAX_TEXT_LENGTH
from botsvc.sandbox.telegram.messages import SimMessage
from botsvc.sandbox.telegram.updates import is_loopback
from botsvc.sandbox.telegram.user import SimUser
from botsvc.sandbox.telegram.wire import ApiError, Json, Params

Actions = Mapping[str, Callable[[], Awaitable[str]]]
# Simulated API keys and secrets for the demo's user to copy, by exchange title.
Keys = Mapping[str, tuple[str, str]]

_STATIC = Path(__file__).parent / "static"
_LONG_POLL_SECONDS = 25
_ANSWER_SECONDS = 5
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
        "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    ),
    "Cache-Control": "no-store",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def chat_page(
    user: SimUser, *, suggestions: Sequence[str], actions: Actions, keys: Keys | None = None
) -> web.Application:
    """Return a web application that shows the user's chat, and sends messages and button presses as that user.

    Each action is a button, and the line that it returns is shown as a toast.
    """
    page = _Page(user, suggestions, actions, keys or {})
    app = web.Application(middlewares=[_check_origin])
    app.on_response_prepare.append(_add_headers)
    app.add_routes(
        [
            web.get("/", page.index),
            web.get("/chat", page.chat),
            web.get(r"/files/{message:\d{1,9}}/{file}", page.file),
            web.post("/say", page.say),
            web.post("/tap", page.tap),
            web.post("/action", page.action),
            web.static("/static", _STATIC),
        ]
    )
    return app


class _Page:
    def __init__(self, user: SimUser, suggestions: Sequence[str], actions: Actions, keys: Keys) -> None:
        self._user = user
        self._suggestions = suggestions
        self._actions = actions
        self._keys = keys

    async def index(self, request: web.Request) -> web.FileResponse:
        return web.FileResponse(_STATIC / "index.html")

    async def chat(self, request: web.Request) -> web.Response:
        """Return the chat as a long poll: wait until its version differs from the browser's, or the poll times out."""
        changes = self._user.chat.changes
        await changes.until(lambda: str(changes.version) != request.query.get("seen"), _LONG_POLL_SECONDS)
        return web.json_response(
            {
                "version": changes.version,
                "messages": [_message_json(message) for message in self._user.messages],
                "suggestions": list(self._suggestions),
                "actions": list(self._actions),
                "keys": dict(self._keys),
            }
        )

    async def file(self, request: web.Request) -> web.Response:
        message = self._user.chat.find(int(request.match_info["message"]))
        file = message.attachment if message else None
        if file is None or file.id != request.match_info["file"]:
            raise web.HTTPNotFound(text="That file is gone.")
        if file.kind == "photo":
            return web.Response(body=file.content, content_type="image/png")
        # Always a download: shown inline, an HTML document would run with this page's origin.
        headers = {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(file.name, safe='')}"}
        return web.Response(body=file.content, content_type="application/octet-stream", headers=headers)

    async def say(self, request: web.Request) -> web.Response:
        text = (await Params.read(request)).text("text").strip()
        if not 1 <= len(text) <= MAX_TEXT_LENGTH:
            raise web.HTTPBadRequest(text=f"A message holds 1 to {MAX_TEXT_LENGTH} characters.")
        self._user.say(text)
        return _toast(None)

    async def tap(self, request: web.Request) -> web.Response:
        params = await Params.read(request)
        message, data = self._user.chat.find(params.integer("message")), params.text("data")
        if message is None or all(button.data != data for button in message.buttons):
            raise web.HTTPNotFound(text="That button is gone.")
        tap = self._user.tap_data(data, message)
        await self._user.chat.changes.until(lambda: tap.answered, _ANSWER_SECONDS)
        return _toast(tap.answer)

    async def action(self, request: web.Request) -> web.Response:
        action = self._actions.get((await Params.read(request)).text("label"))
        if action is None:
            raise web.HTTPNotFound(text="There is no such action.")
        return _toast(await action())


def _toast(line: str | None) -> web.Response:
    return web.json_response({"toast": line})


def _message_json(message: SimMessage) -> Json:
    # The bot deletes a message because it held a key, so its text must not reach the browser again.
    if message.deleted:
        return {"id": message.id, "deleted": True}
    return {
        "id": message.id,
        "fromBot": message.from_bot,
        "date": message.date,
        "edited": message.edited,
        "text": message.text,
        "entities": message.content.entities,
        "rows": [[asdict(button) for button in row] for row in message.rows],
        "attachment": _attachment(message),
    }


def _attachment(message: SimMessage) -> Json | None:
    if (file := message.attachment) is None:
        return None
    # The address changes with the content, so that the browser loads a photo that was replaced.
    url = f"/files/{message.id}/{file.id}"
    return {"name": file.name, "url": url, "bytes": len(file.content), "size": file.size}


@web.middleware
async def _check_origin(request: web.Request, handler: Handler) -> web.StreamResponse:
    # Any site open in the same browser can reach loopback, by posting a form or by DNS rebinding.
    if not is_loopback(request.url.host):
        raise web.HTTPForbidden(text="This page answers only on a loopback address.")
    if request.method == "POST":
        own_origin = f"{request.scheme}://{request.host}"
        if request.headers.get("Origin", own_origin) != own_origin or request.content_type != "application/json":
            raise web.HTTPForbidden(text="Only the page itself may post here, and only JSON.")
    try:
        return await handler(request)
    except ApiError as error:
        raise web.HTTPBadRequest(text=error.description) from None


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
