"""aiogram passes services to handlers by parameter name, so a mismatch would show only when that command is used."""

from typing import get_type_hints

from aiogram.dispatcher.event.handler import CallableObject

from botsvc.runtime import Runtime
from handlers.telegram import routing
from handlers.telegram.bot import build_dispatcher

FROM_THE_UPDATE = {"bot", "user", "line", "callback_data"}


async def test_every_handler_parameter_is_provided_with_the_type_that_it_expects(world, monkeypatch):
    handlers = set()

    def recording(handler):
        handlers.add(handler)
        return CallableObject(handler)

    monkeypatch.setattr(routing, "CallableObject", recording)
    provided = build_dispatcher(world.service.runtime, None, None).workflow_data.keys() | FROM_THE_UPDATE
    services = get_type_hints(Runtime)
    wanted = [
        (handler.__name__, name, kind)
        for handler in handlers
        for name, kind in get_type_hints(handler).items()
        if name != "return"
    ]
    assert len(handlers) > 40
    assert [(handler, name) for handler, name, _ in wanted if name not in provided] == []
    assert [(handler, name) for handler, name, kind in wanted if services.get(name, kind) is not kind] == []
