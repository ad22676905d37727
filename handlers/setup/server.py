"""Asks how the service is reached, and for the heartbeat URL and the backup folder."""

import os
import re
from pathlib import Path
from urllib.parse import urlsplit

import click

from botsvc.common.text import normalize_input
from botsvc.config import is_same_address, validate_settings
from botsvc.errors import StartupError
from handlers.addresses import Addresses
from handlers.setup.answers import Answers, domain_in
from handlers.setup.options import Options

_WAYS = {
    "compose": "A domain, with Docker Compose",
    "proxy": "A domain, with systemd or a proxy of your own",
    "tunnel": "A tunnel: Tailscale Funnel, ngrok or Cloudflare",
    "chat": "Chat only, with no TradingView alerts",
}
_TUNNEL_HOST = re.compile(r".+\.(ts\.net|ngrok(-free)?\.\w+)")
_THIS_MACHINE = "127.0.0.1,::1"
_HOST_NAME = re.compile(r"[\w-]+(\.[\w-]+)*|[0-9a-f:]*:[0-9a-f:.]*")
# What is left of a mistyped scheme, and the host of the bot's own link.
_NOT_OUR_HOSTS = ("http", "https", "t.me")
_OUR_ROUTES = re.compile(r"/hooks(/|$)|/app/(key|login|telegram)\b|/(readyz|healthz|metrics)$")
_BACKUP_FOLDER = "backups"


def ask_reach(answers: Answers, options: Options) -> str:
    """Ask how the service is reached and at what address, and return the way that was chosen."""
    present = _present_way(answers)
    old_url = f"https://{domain_in(answers['domain'])}" if present == "compose" and answers["domain"] else ""
    old_url = old_url or answers["public_url"].rstrip("/")
    way = _choose_way(answers, options, present)
    options.refuse_flags_that_do_not_apply(way)
    if way == "compose":
        answers["domain"] = answers.ask(
            "domain", "This server's domain", options.domain, flag="--domain", is_required=True, prepare=domain_in
        )
        answers["public_url"] = f"https://{answers['domain']}"
    elif way == "chat":
        answers["public_url"] = ""
        if answers["telegram_mode"].lower() == "webhook":
            answers["telegram_mode"] = "polling"
            click.echo("A webhook needs an address, so Telegram's messages will come by polling.")
    else:
        _ask_proxy(answers, options, way)
    if way != "compose" and present == "compose":
        answers["domain"] = ""
    if answers["public_url"]:
        _warn_about(Addresses(answers["public_url"]))
    if old_url and not is_same_address(old_url, answers["public_url"]):
        click.secho("The address has changed. Alerts that still use the old one will not arrive.", fg="yellow")
    return way


def _present_way(answers: Answers) -> str:
    host = urlsplit(answers["public_url"]).hostname
    if "domain" in answers.problems or (answers["domain"] and host in (None, domain_in(answers["domain"]))):
        return "compose"
    if host is None:
        return "proxy" if "public_url" in answers.problems else "chat"
    return "tunnel" if _TUNNEL_HOST.fullmatch(host) or Addresses(answers["public_url"]).is_temporary else "proxy"


def _choose_way(answers: Answers, options: Options, present: str) -> str:
    if options.reach or options.domain or options.public_url:
        return options.reach or ("compose" if options.domain else "proxy")
    if not answers.is_interactive:
        return present
    by_number = {str(number): way for number, way in enumerate(_WAYS, 1)}
    click.echo("\nHow will TradingView and your browser reach the service?")
    for number, way in by_number.items():
        click.echo(f"  {number}. {way:8} {_WAYS[way]}")
    while True:
        choice = click.prompt("Choose", default=present).strip(" .").lower()
        if (chosen := by_number.get(choice, choice)) in _WAYS:
            return str(chosen)
        click.secho(f"Type a number from 1 to {len(_WAYS)}.", fg="red")


def _ask_proxy(answers: Answers, options: Options, way: str) -> None:
    if way == "tunnel" and answers.is_interactive and not (options.public_url or answers["public_url"]):
        click.echo("A tunnel gives its address when it starts (docs/deployment.md). With none yet, press Ctrl+C.")
    question = "The tunnel's address" if way == "tunnel" else "The public address, such as bot.example.com"
    answers["public_url"] = answers.ask(
        "public_url", question, options.public_url, flag="--public-url", is_required=True, prepare=_tidy_url
    )
    answers["trusted_proxies"] = answers.ask(
        "trusted_proxies",
        f"The addresses that the {way} connects from",
        options.trusted_proxies,
        flag="--trusted-proxies",
        # A script that names no address leaves the trust as it is.
        default=_THIS_MACHINE if answers.is_interactive or options.reach or options.public_url else "",
    )


def _tidy_url(text: str) -> str:
    """Return the address without the punctuation that was pasted with it. Users put it in their alerts."""
    text = normalize_input(text).lstrip("<(`").rstrip(">)`.,;")
    url = validate_settings({"public_url": text if "://" in text else f"https://{text}"}).public_url or ""
    parts = urlsplit(url)
    host = parts.hostname or ""
    is_email = "@" in parts.netloc and "://" not in text
    is_server = _HOST_NAME.fullmatch(host) and host not in _NOT_OUR_HOSTS and not is_email
    if parts.scheme not in ("http", "https") or not is_server or _OUR_ROUTES.search(parts.path) or "://" in parts.path:
        raise StartupError("BOTSVC_PUBLIC_URL must be the service's own address, like https://bot.example.com.")
    return url if "@" in parts.netloc else parts._replace(netloc=parts.netloc.lower()).geturl()


def _warn_about(addresses: Addresses) -> None:
    if addresses.is_temporary:
        warning = (
            "This address changes each time the tunnel starts, and every alert then fails with no sign. "
            "docs/deployment.md has tunnels that keep theirs."
        )
    elif obstacle := addresses.obstacle_for_tradingview:
        warning = f"TradingView cannot call this address: {obstacle}."
    elif not addresses.is_https:
        warning = "This address is plain HTTP, so anyone on the way can read a hook's token."
    else:
        return
    click.secho(warning, fg="yellow")


def ask_heartbeat(answers: Answers, options: Options) -> None:
    if answers.is_interactive and options.heartbeat_url is None:
        click.echo("\nA monitor such as healthchecks.io can tell you when the service is down (docs/monitoring.md).")
    answers["heartbeat_url"] = answers.ask(
        "heartbeat_url", "Its heartbeat URL, or none", options.heartbeat_url, flag="--heartbeat-url", is_secret=True
    )


def ask_backups(answers: Answers, options: Options, way: str, *, is_first_run: bool) -> None:
    if way == "compose":
        click.echo("Compose keeps daily backups in its volume named backups.")
        return
    answers["backup_dir"] = answers.ask(
        "backup_dir",
        "Folder for daily backups, or none",
        options.backup_dir,
        flag="--backup-dir",
        default=_BACKUP_FOLDER if answers.is_interactive and is_first_run else "",
        prepare=_tidy_folder,
    )


def _tidy_folder(text: str) -> str:
    """Return the folder's full path, so that it does not depend on who starts the service, or where."""
    name = _BACKUP_FOLDER if text.lower() in ("y", "yes", "on") else os.path.expandvars(text)
    try:
        folder = Path(name).expanduser().absolute()
        if all(each.is_dir() or not each.exists() for each in (folder, *folder.parents)):
            return str(folder)
    except (OSError, RuntimeError):
        pass
    raise StartupError(f"{text} cannot be used as a folder.")
