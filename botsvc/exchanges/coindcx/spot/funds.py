"""CoinDCX sub-account transfers and lending."""

from decimal import Decimal
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.funds import Loan
from botsvc.exchanges import wire
from botsvc.exchanges.coindcx.paging import PAGE_SIZE, fetch_all_pages
from botsvc.exchanges.coindcx.rest import TITLE, Rest
from botsvc.exchanges.coindcx.transfers import send_transfer
from botsvc.exchanges.errors import Rejected
from botsvc.exchanges.ports import Credentials
from botsvc.exchanges.server_clock import ServerClock

_ENDED_STATUSES = ("close", "exit", "cancelled", "rejected")


class SpotFunds:
    """The part of a spot session that is not trading: sub-account transfers and loans."""

    def __init__(self, credentials: Credentials, rest: Rest, server_clock: ServerClock) -> None:
        self._credentials = credentials
        self._rest = rest
        self._server_clock = server_clock

    async def own_id(self) -> str:
        """Return the account's CoinDCX id.

        The reply also holds a name, a phone number and an email address. None of them leaves this method.
        """
        with wire.parsing_reply(TITLE):
            return wire.identifier(_single_row(await self._post("users/info", {}, Priority.LOOKUP))["coindcx_id"])

    async def transfer_between(self, source: str, target: str, asset: str, amount: Decimal, max_wait: float) -> None:
        fields = {"from_account_id": source, "to_account_id": target, "currency_short_name": asset, "amount": amount}
        required_key = "a key of the main account, made after 12 August 2024"
        await send_transfer(self._rest, self._credentials, "sub_account_transfer", fields, max_wait, required_key)

    async def loans(self) -> list[Loan]:
        with wire.parsing_reply(TITLE):
            rows = await fetch_all_pages(
                lambda number: self._post("funding/fetch_orders", {"page": number, "size": PAGE_SIZE}, Priority.LOOKUP)
            )
            return [self._loan(row) for row in rows if row.get("side", "lend") == "lend"]

    async def lend(self, asset: str, amount: Decimal, days: int, max_wait: float) -> None:
        await self._change_loan("lend", {"currency_short_name": asset, "amount": amount, "duration": days}, max_wait)

    async def settle(self, loan_id: str, max_wait: float) -> None:
        await self._change_loan("settle", {"id": loan_id}, max_wait)

    async def _change_loan(self, route: str, fields: dict[str, Any], max_wait: float) -> None:
        """Make or settle a loan, sending at most one request. Only a reply that shows the loan counts as success."""
        data = await self._rest.signed(self._credentials, f"funding/{route}", fields, Priority.ORDER, max_wait)
        with wire.parsing_reply(TITLE):
            row = _single_row(data)
            wire.identifier(row["id"])
            if row["status"] == "rejected":
                raise Rejected(f"{TITLE} rejected the loan.")

    async def _post(self, route: str, fields: dict[str, Any], priority: Priority = Priority.POLL) -> Any:
        return await self._rest.signed(self._credentials, route, fields, priority)

    def _loan(self, row: Any) -> Loan:
        return Loan(
            id=wire.identifier(row["id"]),
            asset=row["currency_short_name"].upper(),
            amount=wire.amount(row["amount"]),
            daily_percent=wire.positive(row.get("interest")),
            is_open=row["status"].lower() not in _ENDED_STATUSES,
            ends_at=self._server_clock.to_ours(wire.moment(row.get("settled_at") or row.get("expiry"))),
        )


def _single_row(data: Any) -> Any:
    """Return the one object in a reply, which may be wrapped in a list."""
    [row] = data if isinstance(data, list) else [data]
    return row
