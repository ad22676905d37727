import re
from pathlib import Path

from botsvc.config import Settings

ROOT = Path(__file__).parents[2]


def test_every_setting_is_documented():
    page = (ROOT / "docs/running.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in page] == []


def test_guarantees_name_tests_that_exist():
    named = re.findall(r"\| `(test_\w+)` \| \[.*\]\((.*)\)", (ROOT / "docs/guarantees.md").read_text())
    assert len(named) > 10
    assert [name for name, path in named if f"def {name}(" not in (ROOT / "docs" / path).read_text()] == []
