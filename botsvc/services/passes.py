"""Single-use links to the web pages, and the sessions that they lead to."""

from botsvc.domain.passes import Pass
from botsvc.domain.people import User
from botsvc.services.core import Core
from botsvc.storage import passes
from botsvc.tokens import hash_token, new_token


class Passes:
    def __init__(self, core: Core) -> None:
        self._core = core

    async def issue(self, user: User, grants: Pass) -> str:
        token, now = new_token(), self._core.clock()
        await self._core.db.write(
            passes.add, hash_token(token), passes.Issued(user.id, grants, now + grants.purpose.life), now
        )
        return token
