"""Another spelling of the same public address alarms nobody."""


async def test_capitals_and_the_usual_port_are_no_change(idle_world, user):
    await idle_world.start(PUBLIC_URL="https://Bot.Example.com:443")
    await user.ask("/connect paper play")
    await idle_world.hook()
    await idle_world.start(PUBLIC_URL="https://bot.example.com")
    await idle_world.start(PUBLIC_URL="https://bot.example.com:8443")
    await user.expect("My public address has changed", "Old: https://bot.example.com\n", "8443")
    assert idle_world.query("select count(*) from outbox where kind = 'AddressChanged'") == [(1,)]
