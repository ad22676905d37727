"""Runs the questions in order, and writes the answers only once all of them are valid."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import click

from botsvc.config import PREFIX, is_secret, unquoted
from botsvc.errors import StartupError
from handlers.setup import env_file
from handlers.setup.answers import Answers
from handlers.setup.bot import TELEGRAM_ROUTE, ask_admins, ask_token
from handlers.setup.options import Options
from handlers.setup.server import ask_backups, ask_heartbeat, ask_reach

_ASKED_ANYWAY = ("telegram_token", "admins", "domain", "public_url", "heartbeat_url", "backup_dir")
_START = "make run. Under systemd, once the unit is installed: systemctl restart botsvc"
_NEXT_STEPS = {
    "compose": "Start it with: docker compose up -d --build\nThen check it: docker compose exec botsvc botsvc doctor",
    "proxy": f"Start it with {_START}\nThen point the proxy at it (docs/deployment.md), and run botsvc doctor.",
    "tunnel": f"Start it with {_START}\nThen, with the tunnel running, run botsvc doctor.",
    "chat": f"Start it with {_START}\nmake run ends with your terminal. docs/deployment.md says how to keep it up.",
}


def run_setup(options: Options, environment: Mapping[str, str], path: Path, *, is_interactive: bool) -> str:
    """Ask the questions and write the file. Return the text that says what to do next."""
    env_file.check_writable(path)
    answers, draft = Answers(environment, path, is_interactive=is_interactive), Path(f"{path}.unfinished")
    is_first_run = not answers["telegram_token"]
    if is_interactive and draft.is_file():
        click.echo("Your answers from the run that was interrupted are the defaults.")
        answers.resume(draft)
    try:
        _fix_other_settings(answers)
        ask_admins(answers, options, ask_token(answers, options))
        way = ask_reach(answers, options)
        ask_heartbeat(answers, options)
        ask_backups(answers, options, way, is_first_run=is_first_run)
        env_file.save(path, answers.changes)
    except (click.Abort, click.UsageError, KeyboardInterrupt, StartupError):
        if is_interactive and answers.changes:
            with suppress(StartupError):
                env_file.save(draft, answers.changes)
                click.echo(f"\n{path} is unchanged. Your answers are kept in {draft} for the next run.")
        raise
    draft.unlink(missing_ok=True)
    click.echo(f"\nSaved {path.absolute()}, readable only by its owner. A running service needs a restart to read it.")
    _warn_of_overrides(answers.changes, environment)
    return _NEXT_STEPS[way]


def _fix_other_settings(answers: Answers) -> None:
    """Ask for a new value for each bad setting that no later question covers.

    With no terminal they stay as they are, and doctor names them.
    """
    for field in [field for field in answers.problems if field not in _ASKED_ANYWAY]:
        if answers.is_interactive:
            question = f"New {PREFIX}{field.upper()}, or Enter to leave its line as it is"
            problem = answers.problems[field]
            if value := answers.ask(field, question, None, is_secret=is_secret(field)):
                answers[field] = value
            else:
                answers.problems[field] = problem
        if field in TELEGRAM_ROUTE and field in answers.problems:
            raise StartupError(f"{answers.problems[field]} Correct it first, since it says how to reach Telegram.")


def _warn_of_overrides(changes: Mapping[str, str], environment: Mapping[str, str]) -> None:
    for name, value in environment.items():
        field = name.upper().removeprefix(PREFIX).lower().removesuffix("_file")
        if name.upper().startswith(PREFIX) and field in changes and unquoted(value) not in ("", changes[field]):
            click.secho(f"{name} is also set in the environment, which overrides the file. Unset it.", fg="yellow")
