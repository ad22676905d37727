"""Coinstore's funding routes.

No route here starts a withdrawal. The transfer to futures is left out because Coinstore no longer serves it.
"""

import hashlib
from datetime import UTC, datetime

from aiohttp import web

from botsvc.sandbox.exchanges.clock import Clock
from botsvc.sandbox.exchanges.coinstore.chains import CHAINS, Chain, chains_of
from botsvc.sandbox.exchanges.coinstore.fields import Fields, invalid, with_fields
from botsvc.sandbox.exchanges.coinstore.funding import Funding, Transfer
from botsvc.sandbox.exchanges.coinstore.gateway import PREFIX
from botsvc.sandbox.exchanges.coinstore.replies import INVALID, Rejected, success_with_message
from botsvc.sandbox.exchanges.model import Style
from botsvc.sandbox.exchanges.routes import Route, SignedCall, SignedRoute
from botsvc.sandbox.exchanges.wire import Json, plain

DEFAULT_ROWS = 500
MAX_ROWS = 1000
TIME_FORMAT = "%Y-%m-%d %H:%M:%S"


class FundingRoutes:
    """Handlers for currencies, deposit addresses, deposit and withdrawal records, and cancelling a withdrawal."""

    def __init__(self, style: Style, funding: Funding, clock: Clock) -> None:
        self._style: Style = style
        self._funding = funding
        self._clock = clock

    def routes(self) -> list[Route]:
        table = [
            ("GET", "/fi/v1/common/currency", "currency", self.currency),
            ("POST", "/fi/v3/asset/deposit/do", "deposit_address", self.deposit_address),
            ("POST", "/fi/v3/asset/deposit/record/list", "deposits", self.deposits),
            ("POST", "/fi/v3/asset/withdraw/record/list", "withdrawals", self.withdrawals),
            ("POST", "/fi/v3/asset/cancelWithdraw", "cancel_withdrawal", self.cancel_withdrawal),
        ]
        return [
            SignedRoute(method, PREFIX + path, operation, with_fields(self._style, handler))
            for method, path, operation, handler in table
        ]

    def currency(self, call: SignedCall, fields: Fields) -> web.Response:
        code = fields.text("currencyCode").lower()
        chains = [_chain_row(chain) for chain in chains_of(code)]
        if not chains:
            raise invalid("currencyCode")
        return success_with_message({"name": code, "code": code, "showPrecision": 8, "chainDataList": chains})

    def deposit_address(self, call: SignedCall, fields: Fields) -> web.Response:
        """Return a deposit address.

        `currencyCode` is the asset's code on that chain, as the currency route lists it.
        """
        wanted = (fields.text("currencyCode").upper(), fields.text("chain").upper())
        chain = next((each for each in CHAINS if (each.currency_code, each.name) == wanted), None)
        if chain is None:
            raise invalid("currencyCode or chain")
        if not chain.takes_deposits:
            raise Rejected(INVALID, "deposits are closed")
        address, memo = chain.address(call.account), chain.memo(call.account)
        return success_with_message({"address": address, "tag": memo, "depositMin": chain.min_deposit})

    def deposits(self, call: SignedCall, fields: Fields) -> web.Response:
        if "currencyCode" not in fields:
            raise invalid("currencyCode")
        rows = [
            self._row(each) | {"lockAccount": False, "noDepositMsg": None}
            for each in self._select(self._funding.of(call.account, "deposit"), fields)
        ]
        return success_with_message({"depositList": rows, "externalId": None, "label": None})

    def withdrawals(self, call: SignedCall, fields: Fields) -> web.Response:
        rows = [
            self._row(each) | {"fee": plain(each.fee), "addressTo": each.address, "tag": None}
            for each in self._select(self._funding.of(call.account, "withdrawal"), fields)
        ]
        return success_with_message({"withdrawList": rows, "externalId": None, "label": None})

    def cancel_withdrawal(self, call: SignedCall, fields: Fields) -> web.Response:
        number = fields.integer("withdrawId")
        withdrawal = next((each for each in self._funding.of(call.account, "withdrawal") if each.id == number), None)
        if withdrawal is None:
            raise Rejected(INVALID, "no such withdrawal")
        if withdrawal.state != "review":
            raise Rejected(INVALID, "withdrawal can no longer be cancelled")
        self._funding.move(withdrawal, "cancelled")
        return success_with_message({"id": number})

    def _select(self, transfers: list[Transfer], fields: Fields) -> list[Transfer]:
        """Return the transfers that match the request, oldest first.

        `fromId` is inclusive, and an end date with no time covers its whole day.
        """
        asset = fields.text("currencyCode").upper() if "currencyCode" in fields else None
        first_id, limit = fields.integer("fromId", 1), fields.integer("limit", DEFAULT_ROWS, least=1, most=MAX_ROWS)
        start, end = _parse_datetime(fields, "startDate", "00:00:00"), _parse_datetime(fields, "endDate", "23:59:59")
        return [
            each
            for each in transfers
            if asset in (None, each.chain.asset)
            and each.id >= first_id
            and (start is None or start <= self._created(each))
            and (end is None or self._created(each) <= end)
        ][:limit]

    def _created(self, transfer: Transfer) -> datetime:
        """Return the transfer's creation time. Coinstore does not publish the time zone, so UTC is assumed."""
        return datetime.fromtimestamp(self._clock.milliseconds(transfer.created_at) // 1000, UTC)

    def _row(self, transfer: Transfer) -> Json:
        is_deposit, chain = transfer.kind == "deposit", transfer.chain
        on_chain = is_deposit or transfer.state == "completed"
        to_case = str.lower if is_deposit else str.upper
        return {
            "id": transfer.id,
            "symbol": to_case(chain.asset),
            "chainName": to_case(chain.name),
            "chainProtocol": to_case(chain.protocol),
            "amount": plain(transfer.amount),
            "createdAt": self._created(transfer).strftime(TIME_FORMAT),
            "status": transfer.state_number,
            "txId": hashlib.sha256(str(transfer.id).encode()).hexdigest() if on_chain else None,
            "explorer": "https://explorer.invalid/",
            "internalType": 0,
        }


def _parse_datetime(fields: Fields, name: str, time_of_day: str) -> datetime | None:
    if name not in fields:
        return None
    text = fields.text(name)
    try:
        return datetime.strptime(text if " " in text else f"{text} {time_of_day}", TIME_FORMAT).replace(tzinfo=UTC)
    except ValueError:
        raise invalid(name) from None


def _chain_row(chain: Chain) -> Json:
    return {
        "currencyCode": chain.currency_code.lower(),
        "chainName": chain.name.lower(),
        "chainProtocol": chain.protocol,
        "contractAddress": "",
        "depositOpen": int(chain.takes_deposits),
        "depositMin": f"{chain.min_deposit:.8f}",
        "tagType": int(chain.needs_memo),
        "withdrawOpen": 1,
        "withdrawFee": f"{chain.withdrawal_fee:.8f}",
        "withdrawFeeMin": f"{chain.withdrawal_fee:.8f}",
        "withdrawMin": f"{chain.withdrawal_fee * 2:.8f}",
        "burningState": 0,
        **dict.fromkeys(("withdrawMax", "withdrawFeePlatform", "withdrawFeeOnChain"), f"{0:.8f}"),
    }
