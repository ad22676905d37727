"""Reads Coinstore's deposit addresses, deposits and withdrawals, and cancels withdrawals. It never starts one."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from botsvc.common.throttle import Priority
from botsvc.domain.amounts import ZERO
from botsvc.domain.funds import DepositAddress, Movement, MovementStatus
from botsvc.domain.markets import Balance
from botsvc.exchanges import wire
from botsvc.exchanges.coinstore.rest import TITLE, Rest
from botsvc.exchanges.errors import KeyRefused, Rejected

_DEPOSIT_STATUSES = {1: MovementStatus.DONE, 2: MovementStatus.FAILED, 4: MovementStatus.FAILED}
_WITHDRAWAL_STATUSES = {
    2: MovementStatus.FAILED,
    4: MovementStatus.FAILED,
    5: MovementStatus.DONE,
    6: MovementStatus.CANCELLED,
}
_NOT_REVIEWED = 0
_MEMO_REQUIRED = "1"
_PAGE_SIZE = 1000
_MAX_MOVEMENTS = 100
# Always tracked: nearly every market is priced in it, so an account that has none yet is likely to deposit some.
_DEFAULT_ASSET = "USDT"
_IDLE_ASSETS_PER_POLL = 2
# After an asset's address is requested, every poll reads its deposits for this long.
_EXPECT_DEPOSIT_SECONDS = 2 * 3600


@dataclass
class _Asset:
    """One asset's cached deposits, and what decides when to read them again."""

    deposits: Sequence[Movement] = ()
    # The total balance when the deposits were read.
    total: Decimal | None = None
    read_at: float = -math.inf
    expected_until: float = -math.inf

    def may_have_changed(self, total: Decimal) -> bool:
        is_pending = any(each.progress is MovementStatus.PENDING for each in self.deposits)
        return is_pending or total != self.total or time.monotonic() < self.expected_until


class Funds:
    """The deposits and withdrawals of one Coinstore account."""

    def __init__(self, rest: Rest) -> None:
        self._rest = rest
        self._assets = {_DEFAULT_ASSET: _Asset()}

    async def deposit_addresses(self, asset: str) -> list[DepositAddress]:
        """Return an asset's address on each network, and start polling its deposits more often."""
        asset = asset.upper()
        data = await self._rest.get("fi/v1/common/currency", {"currencyCode": asset}, Priority.LOOKUP)
        with wire.parsing_reply(TITLE):
            chains = wire.rows((data or {}).get("chainDataList") or [])
            addresses = [await self._address(asset, chain) for chain in chains]
        if not addresses:
            raise Rejected(f"{TITLE} lists no network for {asset}.")
        self._assets.setdefault(asset, _Asset()).expected_until = time.monotonic() + _EXPECT_DEPOSIT_SECONDS
        return addresses

    async def movements(self, balances: Sequence[Balance]) -> list[Movement]:
        """Return the latest deposits and withdrawals, newest first.

        Deposits are listed one asset at a time. Each call reads the assets that may have changed, and a few of the
        others in rotation.
        """
        totals = {balance.asset: balance.total for balance in balances if balance.total}
        for name in totals:
            self._assets.setdefault(name, _Asset())
        due = [name for name, asset in self._assets.items() if asset.may_have_changed(totals.get(name, ZERO))]
        idle = sorted(self._assets.keys() - due, key=lambda name: self._assets[name].read_at)
        for name in due + idle[:_IDLE_ASSETS_PER_POLL]:
            await self._read_deposits(name, totals.get(name, ZERO))
        found = await self._fetch_records("withdraw", {}, Priority.POLL)
        found += {each.id: each for asset in self._assets.values() for each in asset.deposits}.values()
        found.sort(key=lambda each: (each.at.timestamp() if each.at else 0, int(each.id)), reverse=True)
        return found[:_MAX_MOVEMENTS]

    async def withdrawals(self) -> list[Movement]:
        return await self._fetch_records("withdraw", {}, Priority.LOOKUP)

    async def cancel_withdrawal(self, movement_id: str) -> None:
        if not movement_id.isdecimal():
            raise Rejected(f"{TITLE} has no such withdrawal: its ids are numbers.")
        try:
            await self._rest.post("fi/v3/asset/cancelWithdraw", {"withdrawId": int(movement_id)}, Priority.ORDER)
        except KeyRefused:
            raise
        except Rejected:
            # Coinstore may refuse because an earlier attempt succeeded.
            listed = await self.withdrawals()
            if not any(each.id == movement_id and each.progress is MovementStatus.CANCELLED for each in listed):
                raise

    async def _address(self, asset: str, chain: Any) -> DepositAddress:
        """Fetch the deposit address on one network. It is left empty if deposits there are closed or unsafe."""
        network, minimum = _network(chain) or asset, wire.positive(chain.get("depositMin"))
        closed = DepositAddress(asset, network, None, minimum=minimum)
        if str(chain["depositOpen"]) != "1":
            return closed
        # An asset has a different currency code on each chain.
        fields = {"currencyCode": chain["currencyCode"].upper(), "chain": chain["chainName"].upper()}
        data = await self._rest.post("fi/v3/asset/deposit/do", fields, Priority.LOOKUP)
        address, memo = data["address"], str(data.get("tag") or "")
        # Coins sent without a required memo are lost.
        if not address or (not memo and str(chain.get("tagType")) == _MEMO_REQUIRED):
            return closed
        return DepositAddress(
            asset, network, str(address), memo or None, wire.positive(data.get("depositMin")) or minimum
        )

    async def _read_deposits(self, name: str, total: Decimal) -> None:
        asset = self._assets[name]
        try:
            asset.deposits = await self._fetch_records("deposit", {"currencyCode": name}, Priority.POLL)
        except KeyRefused:
            raise
        except Rejected:
            # A refusal for a delisted coin must not hide the other coins.
            if name == _DEFAULT_ASSET:
                raise
        asset.total, asset.read_at = total, time.monotonic()

    async def _fetch_records(self, kind: str, filters: dict[str, Any], priority: Priority) -> list[Movement]:
        """Fetch the deposit or withdrawal records. The oldest may come first, so all pages are read."""
        found: dict[int, Movement] = {}
        while True:
            fields = filters | {"limit": _PAGE_SIZE} | ({"fromId": max(found) + 1} if found else {})
            data = await self._rest.post(f"fi/v3/asset/{kind}/record/list", fields, priority)
            with wire.parsing_reply(TITLE):
                rows, count_before = wire.rows(data[f"{kind}List"] or []), len(found)
                found |= {int(row["id"]): _movement(row, is_deposit=kind == "deposit") for row in rows}
            if len(rows) < _PAGE_SIZE or len(found) == count_before:
                return list(found.values())


def _movement(row: Any, *, is_deposit: bool) -> Movement:
    status = int(row["status"])
    return Movement(
        id=str(int(row["id"])),
        is_deposit=is_deposit,
        asset=row["symbol"].upper(),
        amount=wire.amount(row["amount"]),
        progress=(_DEPOSIT_STATUSES if is_deposit else _WITHDRAWAL_STATUSES).get(status, MovementStatus.PENDING),
        at=wire.moment(row.get("createdAt")),
        fee=wire.positive(row.get("fee")),
        network=_network(row),
        address=row.get("addressTo") or None,
        can_be_cancelled=not is_deposit and status == _NOT_REVIEWED,
    )


def _network(row: Any) -> str | None:
    name, protocol = (str(row.get(field) or "").upper() for field in ("chainName", "chainProtocol"))
    return f"{name} ({protocol})" if name and protocol and name != protocol else name or protocol or None
