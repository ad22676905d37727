"""The real Makefile's choice of Python, in a temporary copy with stand-in interpreters."""

import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import metadata
from pathlib import Path

import pytest
from packaging.specifiers import SpecifierSet

from tests.programs import require_program

ROOT = Path(__file__).parents[2]
# It runs the Makefile's own checks under another version number. Its virtual environment installs nothing.
STAND_IN = """#!/bin/sh
if [ "$1" = -c ]; then
    exec "{real}" -S -c "import sys; sys.version_info = ({version}, 0); sys._base_executable = '{path}'; $2"
fi
mkdir -p .venv/bin
ln -s "{path}" .venv/bin/python
{before_pip}
printf '#!/bin/sh\\n[ $1 = --version ] || echo "$*" >> .venv/installed\\n' > .venv/bin/pip
printf '#!/bin/sh\\necho "{name} ran $*"\\n' > .venv/bin/botsvc
chmod +x .venv/bin/pip .venv/bin/botsvc
"""


class Project:
    def __init__(self, folder):
        self.folder, self.programs, self.venv = folder, folder / "programs", folder / ".venv"
        self.programs.mkdir()
        shutil.copytree(ROOT / "requirements", folder / "requirements")
        for name in ("Makefile", "pyproject.toml"):
            shutil.copy(ROOT / name, folder)
        for name in ("make", "chmod", "echo", "ln", "mkdir", "rm", "touch"):
            (self.programs / name).symlink_to(require_program(name))

    def python(self, name, version, has_venv=True):
        path, before_pip = self.programs / name, "" if has_venv else "exit 1"
        fields = {"real": sys.executable, "version": version.replace(".", ", "), "before_pip": before_pip}
        path.write_text(STAND_IN.format(path=path, name=name, **fields))
        path.chmod(0o755)
        return path

    def make(self, *arguments):
        command, environment = [self.programs / "make", *arguments], {"PATH": str(self.programs)}
        done = subprocess.run(command, cwd=self.folder, env=environment, capture_output=True, text=True, check=False)
        return done.returncode, done.stdout + done.stderr


@pytest.fixture
def project(tmp_path):
    return Project(tmp_path)


@pytest.mark.parametrize("version", ["3.10", "3.11", "3.14", "3.15", "4.0"])
def test_range_is_checked_first_and_is_the_one_that_the_packages_allow(project, version):
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["requires-python"]
    project.python("python3", version)
    code, output = project.make("demo")
    if version in SpecifierSet(declared):
        assert (code, version in SpecifierSet(metadata("aiogram")["Requires-Python"])) == (0, True)
    else:
        assert (code, project.venv.exists()) == (2, False)
        assert "needs Python 3.11 to 3.14, and none is on PATH" in output


def test_fitting_python_is_used_when_python3_does_not_fit_and_packages_are_installed_once(project):
    project.python("python3", "3.15")
    project.python("python3.12", "3.12")
    assert "python3.12 ran setup" in project.make("setup")[1]
    installed = (project.venv / "installed").read_text()
    assert "requirements/runtime.txt" in installed
    assert "Making .venv" not in project.make("run")[1]
    assert (project.venv / "installed").read_text() == installed


def test_python_that_was_named_is_never_replaced_by_another(project):
    project.python("python3", "3.12")
    code, output = project.make("demo", f"PYTHON={project.python('mine', '3.15')}")
    assert (code, "mine is not one" in output) == (2, True)
    assert "mine ran demo" in project.make("demo", f"PYTHON={project.python('mine', '3.13')}")[1]


@pytest.mark.parametrize("fault", ["unfit", "vanished", "half made", "moved"])
def test_bad_venv_is_made_again(project, fault):
    old = project.python("python3", "3.12")
    assert project.make("demo")[0] == 0
    (project.venv / "left over").touch()
    project.python("python3.13", "3.13")
    {
        "unfit": lambda: project.python("python3", "3.15"),
        "vanished": old.unlink,
        "half made": (project.venv / "bin/pip").unlink,
        "moved": lambda: (project.venv / "bin/pip").write_text(f"#!{project.folder}/old/.venv/bin/python\n"),
    }[fault]()
    assert project.make("demo")[0] == 0
    assert [(project.venv / name).exists() for name in ("left over", "installed")] == [False, True]


def test_python_with_no_venv_module_leaves_nothing_behind_and_the_next_is_tried(project):
    project.python("python3", "3.12", has_venv=False)
    code, output = project.make("demo")
    assert (code, "apt install python3-venv" in output, project.venv.exists()) == (2, True, False)
    project.python("python3.11", "3.11")
    assert "python3.11 ran demo" in project.make("demo")[1]
