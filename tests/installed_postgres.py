"""Runs a temporary server with the PostgreSQL programs that are installed on this machine."""

import os
import pwd
import re
import shutil
import subprocess
from pathlib import Path

# Debian, Red Hat and Homebrew keep the server's programs off PATH.
_USUAL_PLACES = (
    "usr/lib/postgresql/*/bin/initdb",
    "usr/pgsql-*/bin/initdb",
    "opt/homebrew/opt/postgresql*/bin/initdb",
    "usr/local/opt/postgresql*/bin/initdb",
)


def find_programs():
    """Return the folder of the initdb on PATH, or else of the newest one installed, or None."""
    if on_path := shutil.which("initdb"):
        return Path(on_path).resolve().parent
    folders = [initdb.parent for pattern in _USUAL_PLACES for initdb in Path("/").glob(pattern)]
    return max(folders, key=lambda folder: [int(each) for each in re.findall(r"\d+", str(folder))], default=None)


class InstalledPostgres:
    """A server in `folder`, with the methods of pgserver's that the tests use. It listens only on a Unix socket."""

    def __init__(self, programs, folder):
        self._programs, self._folder, self._user = programs, folder, {}
        # PostgreSQL refuses to run as root.
        if os.geteuid() == 0:
            nobody = pwd.getpwnam("nobody")
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
            self._user = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        self._run("initdb", "--auth=trust", "--username=postgres", "--encoding=utf8", "--locale=C", "--no-sync")
        self.ensure_postgres_running()

    def get_uri(self, database="postgres"):
        return f"postgresql://postgres@/{database}?host={self._folder}"

    def ensure_postgres_running(self):
        self.pg_ctl("-w", "-l", str(self._folder / "log"), "-o", f"-h '' -k '{self._folder}'", "start")

    def cleanup(self):
        if (self._folder / "data" / "postmaster.pid").exists():
            self.pg_ctl("-w", "-m", "fast", "stop")

    def pg_ctl(self, *arguments):
        self._run("pg_ctl", *arguments)

    def _run(self, program, *arguments):
        command = [self._programs / program, "-D", self._folder / "data", *arguments]
        done = subprocess.run(command, cwd=self._folder, capture_output=True, text=True, check=False, **self._user)
        assert done.returncode == 0, f"{program} failed: {done.stdout}{done.stderr}"
