"""What a new user types in place of the documented form."""

import pytest

from tests.world import labels


@pytest.mark.parametrize(("command", "way_out"), [("/hook new", "cancel"), ("/connect coindcx", "Never mind.")])
async def test_question_can_be_left(world, user, coindcx, command, way_out):
    await user.ask(command)
    assert (await user.ask(way_out)).text == "I have dropped that question, and changed nothing."
    assert "I take commands" in (await user.ask("trend")).text
    assert world.query("select * from hooks") == []


async def test_brake_without_its_slash_is_not_taken_for_an_answer(world, user, coindcx):
    await user.ask("/buy")
    assert "Answer again, or type cancel." in (await user.ask("nosuch")).text
    assert "Paused" in (await user.ask("pause")).text
    await user.ask("/hook new")
    assert labels(await user.ask("panic")) == ["✅ Confirm panic", "Dismiss"]
    await user.ask("/hook new")
    assert "Hook long trades" in (await user.ask("long")).text
