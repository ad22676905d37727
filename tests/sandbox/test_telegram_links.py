import pytest
from aiogram.exceptions import TelegramBadRequest
from aiogram.types import InlineKeyboardButton, InlineKeyboardMarkup


@pytest.mark.parametrize(
    "target",
    [
        {"url": "http://localhost:8080/a"},
        {"web_app": {"url": "http://example.com"}},
        {"web_app": {"url": "https://bot"}},
    ],
)
async def test_button_to_a_local_address_or_a_plain_http_mini_app_refuses_the_message(bot, user, target):
    keyboard = InlineKeyboardMarkup(inline_keyboard=[[InlineKeyboardButton(text="Open", **target)]])
    with pytest.raises(TelegramBadRequest, match="is invalid"):
        await bot.send_message(user.id, "Here", reply_markup=keyboard)
    assert user.received == []
