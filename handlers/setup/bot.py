"""Asks for the bot's token and its admins."""

import click

from botsvc.config import Settings, validate_settings
from botsvc.errors import StartupError
from botsvc.setting_mistakes import BOT_TOKEN
from handlers.setup.admin import learn_admin
from handlers.setup.answers import Answers
from handlers.setup.options import Options
from handlers.setup.telegram import TelegramFailed, TokenRefused, call

# The settings that say how to reach Telegram. No default may stand in for a bad one.
TELEGRAM_ROUTE = ("telegram_api_url", "telegram_proxy_url")


def ask_token(answers: Answers, options: Options) -> str | None:
    """Ask for the token and check it. Return the bot's username, or None if the token was not checked."""
    bot_name = None

    def check(text: str) -> str:
        nonlocal bot_name
        # People paste it with the words around it, or as part of a URL.
        found = BOT_TOKEN.findall(text)
        token = found[0] if len(found) == 1 else text
        settings = _settings(answers, token)
        try:
            bot_name = None if options.offline else call(settings, "getMe")["username"]
        except TokenRefused as error:
            raise StartupError(str(error)) from None
        except TelegramFailed as error:
            problem = f"{error} Check the network. If Telegram is blocked here, set BOTSVC_TELEGRAM_PROXY_URL."
            if not answers.is_interactive:
                raise click.ClickException(f"{problem} --offline saves the token unchecked.") from None
            if not click.confirm(f"{problem}\nKeep the token without checking it?"):
                raise StartupError("The token was not checked.") from None
        return token

    if answers.is_interactive and options.token is None and not answers["telegram_token"]:
        click.echo("Send /newbot to https://t.me/BotFather, and paste the token that it gives you.")
    answers["telegram_token"] = answers.ask(
        "telegram_token",
        "Bot token",
        options.token,
        flag="--token-file FILE",
        is_secret=True,
        is_required=True,
        prepare=check,
    )
    if bot_name:
        click.echo(f"The token is that of @{bot_name}.")
    return bot_name


def ask_admins(answers: Answers, options: Options, bot_name: str | None) -> None:
    """Ask for the admins' ids, or learn one from Telegram and add it to them."""
    if options.admins is not None:
        answers["admins"] = answers.ask("admins", "", options.admins, flag="--admins", prepare=_tidy_ids)
    wants_to_learn = options.learn_admin
    if options.admins is None and not wants_to_learn and answers.is_interactive and bot_name:
        click.echo()
        question = "Add another admin" if answers["admins"] else "Learn who the admin is from a message to the bot"
        wants_to_learn = click.confirm(f"{question}?", default=not answers["admins"])
    if wants_to_learn:
        try:
            if bot_name is None:
                raise TelegramFailed("The admin cannot be learned without Telegram.")
            settings = _settings(answers, answers["telegram_token"])
            admin = learn_admin(settings, bot_name, options, is_interactive=answers.is_interactive)
        except TelegramFailed as error:
            if not answers.is_interactive:
                raise StartupError(f"{error} Give the admin's id with --admins.") from None
            click.secho(f"{error} A running botsvc tells a stranger who writes to it their id.", fg="yellow")
        else:
            answers["admins"] = _tidy_ids(f"{answers['admins']},{admin}")
            return
    if options.admins is None:
        question = "Admins' Telegram ids, separated by commas"
        answers["admins"] = answers.ask("admins", question, None, flag="--admins", prepare=_tidy_ids)
    if not answers["admins"]:
        click.echo("Until the bot has an admin, each start logs a link that makes you one.")


def _tidy_ids(text: str) -> str:
    return ",".join(map(str, dict.fromkeys(validate_settings({"admins": text}).admins)))


def _settings(answers: Answers, token: str) -> Settings:
    values = {field: answers[field] for field in (*TELEGRAM_ROUTE, "host", "port") if answers[field]}
    return validate_settings(values | {"telegram_token": token})
