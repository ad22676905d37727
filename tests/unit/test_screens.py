from aiogram.utils.formatting import Bold
from hypothesis import given
from hypothesis import strategies as st

from botsvc.sandbox.telegram.markup import format_text
from handlers.telegram.screen import MAX_LENGTH, split_lines


def shown(lines):
    return [format_text(text.as_html(), "HTML").text for text in split_lines(lines)]


@given(st.text(st.sampled_from([*"<>&\"'/b_*[]😀é ", "a"]), max_size=40))
def test_users_text_reaches_the_chat_as_typed(typed):
    assert shown([f"({typed})", Bold(f"({typed})")]) == [f"({typed})\n({typed})"]


def test_long_screen_is_split_between_lines_by_telegrams_count():
    lines = [f"{number} {'😀' * 50}" for number in range(100)]
    parts = shown(lines)
    assert "\n".join(parts).splitlines() == lines
    assert len(parts) == 3
    assert all(len(part.encode("utf-16-le")) <= 2 * MAX_LENGTH for part in parts + shown(["😀" * 5000]))
