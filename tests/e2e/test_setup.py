"""`botsvc setup` in a process of its own, with and without a terminal, against the simulated Telegram."""

import asyncio
import os
import pty
import re
import signal
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from botsvc.config import PREFIX, load_settings
from botsvc.sandbox.telegram import TelegramFault
from tests.world import ADMIN_ID, until

ROOT = Path(__file__).parents[2]
HEARTBEAT = "http://127.0.0.1:1/push/hush-hush?status=up&msg=OK"
# Setup never opens the database.
pytestmark = pytest.mark.parametrize("database_kind", ["sqlite"])


def heed_ctrl_c():
    # Tests that run as a shell's background job ignore SIGINT, and so would their children.
    signal.signal(signal.SIGINT, signal.SIG_DFL)


class Setup:
    """Runs the command in a folder. Its environment has the simulators' addresses, and no token or admin."""

    def __init__(self, world, folder):
        self.world, self.folder, self.env_file = world, folder, folder / ".env"
        self.token = world.telegram.token
        self.output, self.process, self._read_to, self._terminal = "", None, 0, None

    @property
    def settings(self):
        return load_settings({}, self.env_file)

    async def _spawn(self, flags, extra, **streams):
        asked = (f"{PREFIX}TELEGRAM_TOKEN", f"{PREFIX}ADMINS")
        environment = {name: value for name, value in self.world.environment.items() if name not in asked}
        environment |= {"PYTHONPATH": str(ROOT)} | extra
        command = [sys.executable, "-m", "handlers", "setup", *flags]
        self.output, self._read_to = "", 0
        self.process = await asyncio.create_subprocess_exec(
            *command, cwd=self.folder, env=environment, start_new_session=True, preexec_fn=heed_ctrl_c, **streams
        )

    async def script(self, *flags, stdin=None, **environment):
        """Run with no terminal. Without `stdin`, its input stays open and silent."""
        pipe = asyncio.subprocess.PIPE
        await self._spawn(flags, environment, stdin=pipe, stdout=pipe, stderr=asyncio.subprocess.STDOUT)
        if stdin:
            self.process.stdin.write(stdin.encode())
            self.process.stdin.close()
        self.output = (await asyncio.wait_for(self.process.stdout.read(), 120)).decode()
        self.process.stdin.close()
        return await self.finish()

    async def start(self, *flags):
        """Start in a terminal."""
        self.close_terminal()
        self._terminal, other_end = pty.openpty()
        await self._spawn(["--no-doctor", *flags], {}, stdin=other_end, stdout=other_end, stderr=other_end)
        os.close(other_end)
        os.set_blocking(self._terminal, False)

    def _read(self):
        with suppress(OSError):
            while self._terminal and (data := os.read(self._terminal, 65536)):
                self.output += data.decode()
        return self.output

    async def expect(self, pattern):
        try:
            found = await until(lambda: re.compile(pattern).search(self._read(), self._read_to), pattern, 60)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{self.output}") from None
        self._read_to = found.end()
        return found

    async def answer(self, question, text=""):
        await self.expect(rf"{question}[^\n]*: $")
        os.write(self._terminal, f"{text}\n".encode())

    async def accept_the_rest(self):
        for question in ("Choose", "heartbeat URL", "daily backups"):
            await self.answer(question)
        return await self.finish()

    async def finish(self):
        code = await asyncio.wait_for(self.process.wait(), 60)
        assert not re.search(f"Traceback|hush|{self.token.partition(':')[2]}", self._read()), self.output
        return code

    def close_terminal(self):
        if self._terminal:
            os.close(self._terminal)


@pytest.fixture
async def setup(idle_world, tmp_path, database_kind):
    (tmp_path / "project").mkdir()
    yield (setup := Setup(idle_world, tmp_path / "project"))
    if setup.process.returncode is None:
        setup.process.kill()
        await setup.process.wait()
    setup.close_terminal()


async def test_first_run_learns_the_admin_and_neither_a_stranger_nor_an_old_message_gets_in(setup, idle_world, user):
    stranger = idle_world.user(666, "\x1b[2JAdmin")
    idle_world.user(555, "Earlier").say("/start")
    await setup.start()
    await setup.answer("Bot token", "1:revoked-hush")
    await setup.expect("Telegram refuses this token")
    await setup.answer("Bot token", f"Use this token to access the HTTP API: {setup.token} Keep it safe")
    await setup.answer("Learn who the admin is")
    link = await setup.expect(r"https://t.me/sandbox_bot\?start=(\S+)\s")
    stranger.say(f"/start {link[1]}", group=True)
    stranger.say("/start guess")
    await setup.answer("user 666 .* Is that you")
    user.say(f"/start {link[1]}")
    await setup.answer("Choose", "3")
    await setup.answer("tunnel's address", "Some-Words.trycloudflare.com/")
    await setup.answer("connects from")
    await setup.expect("changes each time")
    await setup.answer("heartbeat URL", "hush")
    await setup.answer("heartbeat URL", HEARTBEAT)
    await setup.answer("daily backups")
    assert await setup.finish() == 0

    settings = setup.settings
    assert (settings.bot_token(), settings.admins) == (setup.token, (ADMIN_ID,))
    assert (settings.public_url, str(settings.trusted_proxies[0])) == (
        "https://some-words.trycloudflare.com",
        "127.0.0.1/32",
    )
    assert (settings.heartbeat_url.get_secret_value(), settings.backup_dir) == (HEARTBEAT, setup.folder / "backups")
    assert (setup.env_file.stat().st_mode & 0o777, list(setup.folder.iterdir())) == (0o600, [setup.env_file])
    assert not re.search(r"555|\x1b\[2J", setup.output)
    assert idle_world.telegram.unconfirmed == 4
    await idle_world.start()
    await user.expect("Welcome")


async def test_second_run_with_enter_for_every_answer_changes_nothing(setup):
    flags = ("--admins", "1, 2", "--public-url", "bot.example.com", "--heartbeat-url", HEARTBEAT, "--no-doctor")
    assert await setup.script("--token-file", "-", *flags, stdin=f"{setup.token}\r\n") == 0
    first = setup.env_file.read_text()
    await setup.start()
    for question in ("Bot token", "Add another admin", "Admins'", "Choose", "public address", "connects from"):
        await setup.answer(question)
    await setup.answer("heartbeat URL")
    await setup.answer("daily backups")
    assert (await setup.finish(), setup.env_file.read_text(), setup.settings.admins) == (0, first, (1, 2))


async def test_ctrl_c_leaves_the_file_as_it_was_and_keeps_the_answers(setup, user):
    setup.env_file.write_text("BOTSVC_LOG_LEVEL=debug\n")
    await setup.start()
    await setup.answer("Bot token", setup.token)
    await setup.answer("Learn who")
    await setup.expect("Waiting")
    setup.process.send_signal(signal.SIGINT)
    assert (await setup.finish(), setup.env_file.read_text()) == (1, "BOTSVC_LOG_LEVEL=debug\n")
    assert (setup.folder / ".env.unfinished").stat().st_mode & 0o777 == 0o600

    await setup.start()
    await setup.answer("Bot token")
    await setup.answer("Learn who")
    await setup.expect("Waiting")
    user.say("hello")
    await setup.answer("'hello'. Is that you", "y")
    assert await setup.accept_the_rest() == 0
    assert (setup.settings.admins, setup.settings.log_level) == ((ADMIN_ID,), "debug")
    assert list(setup.folder.iterdir()) == [setup.env_file]


async def test_invalid_file_is_repaired(setup):
    text = "# mine\nBOTSVC_TELEGRAM_TOKEN: hush\nBOTSVC_ADMIN=@me\nBOTSVC_LOG_LEVEL=loud\nOTHER=kept\n"
    setup.env_file.write_bytes(text.encode("utf-16"))
    await setup.start()
    await setup.answer("New BOTSVC_LOG_LEVEL", "debug")
    await setup.answer("Bot token", setup.token)
    await setup.answer("Learn who", "n")
    await setup.answer("Admins'", "7")
    assert await setup.accept_the_rest() == 0
    assert (setup.settings.admins, setup.settings.log_level) == ((7,), "debug")
    assert {"# mine", "OTHER=kept"} < set(setup.env_file.read_text().splitlines())


async def test_running_service_keeps_its_updates_and_the_id_is_asked_for(world, setup):
    await setup.start("--token", setup.token)
    await setup.answer("Learn who")
    await setup.expect("The service is running")
    await setup.answer("Admins'", "7")
    assert (await setup.accept_the_rest(), setup.settings.admins) == (0, (7,))


async def test_webhook_is_removed_only_on_request(setup, idle_world, user):
    telegram = idle_world.telegram
    api = f"{telegram.settings['TELEGRAM_API_URL']}/bot{setup.token}"
    await idle_world.http.post(f"{api}/setWebhook", json={"url": f"{idle_world.url}/hush"})
    assert await setup.script("--token", setup.token, "--learn-admin") == 1
    assert "--remove-webhook" in setup.output
    assert telegram.webhook_url

    await setup.start("--token", setup.token, "--learn-admin", "--remove-webhook", "--no-input")
    link = await setup.expect(r"\?start=(\S+)\s")
    idle_world.user(666, "Stranger").say("/start")
    user.say(f"/start {link[1]}")
    assert (await setup.finish(), setup.settings.admins) == (0, (ADMIN_ID,))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("", "BOTSVC_TELEGRAM_TOKEN is needed. Give it with --token-file"),
        ("--token 1:hush", "Telegram refuses this token"),
        ("--token {} --reach compose", "--domain"),
        ("--token {} --domain bot.example.com:8443", "no http://, port or path"),
        ("--token {} --reach chat --public-url bot.example.com", "--public-url does not apply"),
        ("--token {} --learn-admin --wait 1", "No message from the admin"),
    ],
)
async def test_script_with_a_missing_or_bad_answer_ends_and_writes_nothing(setup, flags, words):
    assert await setup.script(*flags.format(setup.token).split()) != 0
    assert (words in setup.output, list(setup.folder.iterdir())) == (True, []), setup.output


async def test_program_elsewhere_that_takes_the_updates_ends_the_wait(setup, idle_world):
    api = f"{idle_world.telegram.settings['TELEGRAM_API_URL']}/bot{setup.token}"
    await setup.start("--token", setup.token, "--learn-admin", "--no-input")
    await until(lambda: idle_world.telegram.count("getUpdates"), seconds=60)
    while setup.process.returncode is None:
        await idle_world.http.post(f"{api}/getUpdates", json={"timeout": 1})
    assert (await setup.finish(), "Another program is taking" in setup.output) == (1, True)


async def test_telegram_is_never_called_around_its_proxy(setup, idle_world):
    # Nothing listens on the stopped service's port.
    proxy = idle_world.url.replace("://", "://me:hush@")
    assert await setup.script("--token", setup.token, BOTSVC_TELEGRAM_PROXY_URL=proxy) == 1
    assert "through BOTSVC_TELEGRAM_PROXY_URL" in setup.output
    assert await setup.script("--token", setup.token, BOTSVC_TELEGRAM_PROXY_URL_FILE="missing") == 1
    assert idle_world.telegram.count("getMe") == 0


async def test_token_is_saved_unchecked_only_on_request_and_one_in_its_own_file_stays_there(setup, idle_world):
    idle_world.telegram.fail("getMe", TelegramFault.SERVER_ERROR, times=None)
    (setup.folder / "token").write_text(setup.token)
    setup.env_file.write_text("BOTSVC_TELEGRAM_TOKEN_FILE=token\n")
    assert (await setup.script(), "--offline" in setup.output) == (1, True)
    assert await setup.script("--offline", "--domain", "HTTPS://Bot.Example.com/") == 0
    assert setup.env_file.read_text().split() == [
        "BOTSVC_TELEGRAM_TOKEN_FILE=token",
        "BOTSVC_DOMAIN=bot.example.com",
        "BOTSVC_PUBLIC_URL=https://bot.example.com",
    ]


@pytest.mark.slow
async def test_it_ends_with_doctor(setup):
    assert await setup.script("--admins", "7", BOTSVC_TELEGRAM_TOKEN=setup.token) == 0, setup.output
    assert re.search(r"ok +Admin +1 admin(.|\n)*0 failures(.|\n)*Start it with", setup.output)
    assert setup.settings.bot_token() == setup.token
