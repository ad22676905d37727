"""Tells the owners of hooks and callback URLs when the service's public address has changed."""

from sqlalchemy import Connection

from botsvc.config import is_same_address
from botsvc.domain.events import AddressChanged
from botsvc.services.base.context import ServiceContext
from botsvc.storage.repositories import accounts, db_metadata, hooks, outbox, users


def note_public_address(connection: Connection, context: ServiceContext) -> None:
    """Store BOTSVC_PUBLIC_URL and, if it differs from the stored one, notify the users whose URLs start with it.

    Run it at each start as a write for no user. That runs alone, so only one of several replicas sees the change.
    """
    old, new = db_metadata.get(connection, db_metadata.PUBLIC_URL), context.settings.public_url or ""
    if old == new:
        return
    db_metadata.put(connection, db_metadata.PUBLIC_URL, new)
    if old is None or is_same_address(old, new):
        return
    for user in users.list_all(connection):
        hook_names = tuple(hook.name for hook in hooks.of_user(connection, user.id))
        account_names = tuple(account.name for account in accounts.with_callback_urls(connection, user.id))
        if (hook_names or account_names) and not user.revoked:
            event = AddressChanged(old or None, new or None, hook_names, account_names)
            outbox.add(connection, user.id, event, context.clock())
