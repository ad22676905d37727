import re
from pathlib import Path

import pytest

from botsvc.config import Settings
from botsvc.parsing.chat.hooks import HOOK_SETTINGS
from tests.unit.test_alert_parsing import NOW, parse_alert

ROOT = Path(__file__).parents[2]


def test_every_setting_is_documented():
    page = (ROOT / "docs/running.md").read_text()
    assert [name for name in Settings.model_fields if f"`{name.upper()}`" not in page] == []


def test_guarantees_name_tests_that_exist():
    named = re.findall(r"\| `(test_\w+)` \| \[.*\]\((.*)\)", (ROOT / "docs/guarantees.md").read_text())
    assert len(named) > 10
    assert [name for name, path in named if f"def {name}(" not in (ROOT / "docs" / path).read_text()] == []


def test_architecture_page_names_files_that_exist():
    named = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (ROOT / "docs/architecture.md").read_text())
    assert len(named) > 30
    assert [path for path in named if not (ROOT / path).exists() and not (ROOT / "botsvc" / path).exists()] == []


def test_every_hook_setting_is_documented():
    page = (ROOT / "docs/tradingview.md").read_text()
    assert [word for word in HOOK_SETTINGS if f"`{word}`" not in page] == []


@pytest.mark.parametrize("page", ["tradingview.md", "other-formats.md"])
def test_messages_to_paste_are_read_once_tradingview_has_filled_them_in(page):
    filling = {
        "ticker": "BTCUSDT",
        "timenow": NOW.isoformat(),
        "close": "60000",
        "strategy.position_size": "1",
        "strategy.prev_market_position": "flat",
        "strategy.prev_market_position_size": "0",
    }
    blocks = re.findall(r"```(?:json|text)\n(.*?)\n```", (ROOT / "docs" / page).read_text(), re.DOTALL)
    assert len(blocks) > 2
    for message in "\n".join(blocks).splitlines():
        assert parse_alert(re.sub(r"{{(.*?)}}", lambda found: filling[found[1]], message))["symbol"].endswith("USDT")


def test_links_between_pages_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for path, anchor in re.findall(r"\]\((?!https:)([^#)]*)#?(.*?)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), (page, path)
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings], (page, anchor)


def test_no_service_or_chat_handler_names_an_exchange():
    names = re.compile("coindcx|coinstore|bitdax|cobidex", re.IGNORECASE)
    sources = [path for folder in ("botsvc/services", "handlers/telegram") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in sources if names.search(path.read_text())] == []
