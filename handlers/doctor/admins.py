"""Checks that the bot has an admin, and can send them notifications."""

from botsvc.config import Settings
from handlers.doctor.database_contents import DatabaseContents
from handlers.doctor.findings import Finding, counted, ok, warning


def check_admins(settings: Settings, contents: DatabaseContents | None) -> Finding:
    known = contents or DatabaseContents()
    admins = known.claimed_admins.union(settings.admins)
    if not admins:
        return warning(
            "There is none." if contents else "BOTSVC_ADMINS names none, and the database could not be asked.",
            "Run botsvc setup, put your Telegram id in BOTSVC_ADMINS, or open the claim link that each start logs.",
        )
    if admins <= known.unreachable_users:
        return warning("The bot can write to no admin.", "Open its chat in Telegram, unblock it, and send /start.")
    return ok(f"{counted(len(admins), 'admin')}.")
