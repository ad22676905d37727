"""The systemd unit, the Compose files and the Compose script. No service manager or container engine is needed."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from botsvc.config import load_settings
from handlers.setup.env_file import save
from tests.programs import require_program
from tests.unit.test_env_file import AWKWARD_VALUES

ROOT = Path(__file__).parents[2]
UNIT = ROOT / "deploy/systemd/botsvc.service"


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, check=False, stdin=subprocess.DEVNULL, **options)


@pytest.mark.slow
def test_unit_is_valid_and_hardened(tmp_path):
    program, unit = require_program("systemd-analyze"), tmp_path / UNIT.name
    # The command must exist for the unit to pass.
    unit.write_text(UNIT.read_text().replace("/opt/botsvc/.venv/bin/botsvc", sys.executable))
    verified = run(program, "verify", unit)
    assert (verified.returncode, UNIT.name in verified.stderr) == (0, False), verified.stderr
    scored = run(program, "security", "--offline=true", "--threshold=20", unit)
    assert scored.returncode == 0, scored.stdout + scored.stderr


@pytest.fixture
def compose_config(tmp_path):
    """Return a function that gives the services as Compose reads them, with these settings in .env."""
    program = shutil.which("docker-compose") or shutil.which("/usr/libexec/docker/cli-plugins/docker-compose")
    if not program:
        pytest.skip("docker-compose is not installed")
    for name in ("compose.yaml", "compose.postgres.yaml"):
        shutil.copy(ROOT / name, tmp_path)

    def config(**settings):
        save(tmp_path / ".env", settings)
        done = run(program, "config", "--format", "json", cwd=tmp_path, env={"HOME": str(tmp_path)})
        assert done.returncode == 0, done.stderr
        # Its output doubles each $.
        return json.loads(done.stdout.replace("$$", "$"))["services"]

    return config


@pytest.mark.slow
def test_compose_reads_what_setup_writes(compose_config):
    values = {f"value_{number}": value for number, value in enumerate(AWKWARD_VALUES)}
    environment = compose_config(domain="bot.example.com", **values)["botsvc"]["environment"]
    assert {name: environment[f"BOTSVC_{name.upper()}"] for name in values} == values


@pytest.mark.slow
def test_both_replicas_get_the_address_and_the_backup_volume(compose_config, tmp_path):
    (tmp_path / ".env").write_text("COMPOSE_FILE=compose.yaml:compose.postgres.yaml\nPOSTGRES_PASSWORD=x\n")
    services = compose_config(domain="https://Bot.example.com/", master_key="A" * 43)
    for replica in (services["botsvc"], services["botsvc-2"]):
        settings = load_settings(replica["environment"])
        assert (settings.public_url, str(settings.backup_dir)) == ("https://bot.example.com", "/backups")
        assert {each["source"]: each["target"] for each in replica["volumes"]} == {
            "data": "/data",
            "backups": "/backups",
        }


@pytest.mark.parametrize(
    ("failing", "last_call"),
    [("nothing", "compose exec -T botsvc botsvc doctor"), ("run", "--domain a.com"), ("compose up", "20 botsvc")],
)
def test_compose_script_goes_on_only_while_each_step_works(tmp_path, failing, last_call):
    docker, calls = tmp_path / "docker", tmp_path / "calls"
    docker.write_text(f'#!/bin/sh\necho "$*" >> "{calls}"\ncase "$*" in "{failing}"*) exit 1 ;; esac\n')
    docker.chmod(0o755)
    for name in ("dirname", "id"):
        (tmp_path / name).symlink_to(require_program(name))
    done = run(ROOT / "deploy/compose/setup.sh", "--domain", "a.com", cwd=tmp_path, env={"PATH": str(tmp_path)})
    assert (done.returncode == 0) == (failing == "nothing")
    assert calls.read_text().rstrip().endswith(last_call)
    assert f"--volume {ROOT}:/project" in calls.read_text()
    assert "--env BOTSVC_TELEGRAM_TOKEN --env BOTSVC_HEARTBEAT_URL" in calls.read_text()
