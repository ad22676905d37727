import json
from urllib.parse import quote, urlencode

import pytest
from playwright.async_api import expect

from botsvc.sandbox.loopback import serve_on_loopback
from handlers.demo.command import demo_chat_page
from handlers.demo.environment import open_demo_environment
from tests.browser.https_proxy import CLIENT, PATH, SERVICE, serve_https
from tests.world import trade, until, url_in

pytestmark = pytest.mark.asyncio(loop_scope="session")

SET_HIDDEN = """hidden => {
    Object.defineProperty(document, "hidden", {value: hidden, configurable: true});
    document.dispatchEvent(new Event("visibilitychange"));
}"""


async def open_dashboard(page, world, tab):
    await page.goto(url_in(await world.admin.ask("/web")))
    await page.get_by_role("button", name="Open the dashboard").press("Enter")
    await page.get_by_role("link", name=tab).click()
    await expect(page.locator("[aria-current=page]")).to_have_text(tab)
    await expect(page.locator("#pulse")).to_have_text("Live")


async def fits_the_screen(page):
    return await page.evaluate("document.documentElement.scrollWidth <= innerWidth")


async def test_key_is_entered_by_keyboard_after_a_wrong_one(page, world):
    account = world.open_account("bitdax")
    await page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    await page.goto(url_in(await world.admin.ask("/connect bitdax dax")))
    for secret, answer in (("wrong", "Tries left on this link: 4"), (account.secret, "Linked dax")):
        await page.wait_for_load_state()
        await expect(page.get_by_label("API key")).to_be_empty()
        for text in (account.key, secret):
            await page.keyboard.press("Tab")
            await page.keyboard.insert_text(text)
        await page.keyboard.press("Enter")
        await expect(page.locator("main")).to_contain_text(answer)
    await world.admin.expect("Linked dax (BitDAX) from the key form")

    await page.wait_for_load_state()
    await page.get_by_role("button", name="Copy the URL").click()
    await expect(page.locator("#toast")).to_have_text("Copied")
    assert (await page.evaluate("navigator.clipboard.readText()")).startswith(f"{world.url}/hooks/bitdax/")
    assert await fits_the_screen(page)


async def test_dashboard_updates_in_place_pauses_while_hidden_and_says_when_it_cannot(page, world):
    user, linked = world.admin, await world.link("coindcx")
    await trade(user, "/buy BTCUSDT 0.1 @ 50000..55000 x10")
    await world.settle()
    await page.clock.install()
    await open_dashboard(page, world, "Orders")
    assert await fits_the_screen(page)

    # An order comes and another goes, above a question that is open and has the focus.
    asking, sure = page.locator("#order-3 summary"), page.get_by_role("button", name="Yes, cancel #3")
    await asking.press("Enter")
    await page.keyboard.press("Tab")
    scrolled = await page.evaluate("scrollY")
    await trade(user, "/sell BTCUSDT 0.01 @ 70000")
    linked.sim.fill(linked.orders[9])
    await user.expect("Filled")
    await world.settle()
    await page.clock.fast_forward(6000)
    await expect(page.locator("#order-11")).to_contain_text("sell 0.01 BTC at 70,000")
    await expect(page.locator("#order-10")).to_have_count(0)
    await expect(sure).to_be_focused()
    assert await page.evaluate("scrollY") == pytest.approx(scrolled, abs=1) != 0

    await page.keyboard.press("Enter")
    await expect(page.locator("#toast")).to_contain_text("Asked to cancel 1 order")
    await until(lambda: linked.orders[2].status == "cancelled")
    await page.get_by_role("button", name="Pause entries").click()
    await expect(page.locator("#paused")).to_be_focused()

    await page.evaluate(SET_HIDDEN, True)
    await page.evaluate("() => { sent = 0; XMLHttpRequest = class extends XMLHttpRequest { _ = sent++ } }")
    await page.clock.fast_forward(120_000)
    assert await page.evaluate("sent") == 0
    await world.stop()
    await page.evaluate(SET_HIDDEN, False)
    await expect(page.locator("#notice")).to_contain_text("has not been updated since")
    await expect(page.locator(".stale")).to_have_count(2)
    await world.start()
    await page.clock.fast_forward(60_000)
    await expect(page.locator("#pulse")).to_have_text("Live")

    world.query("delete from passes")
    await page.clock.fast_forward(6000)
    await expect(page.locator("#notice")).to_contain_text("Your session has ended")
    sent = await page.evaluate("sent")
    await page.clock.fast_forward(120_000)
    assert await page.evaluate("sent") == sent > 0


async def test_builder_follows_the_typing_and_tests_a_message(page, world):
    await world.link("coindcx")
    await world.hook()
    await open_dashboard(page, world, "Builder")
    text, leverage = page.locator("#text"), page.get_by_label("Leverage")
    await page.get_by_label("Short", exact=True).check()
    await page.get_by_label("Size").select_option("risk")
    await expect(page.locator("#stop_loss-error")).to_contain_text("needs a stop-loss")
    await page.get_by_label("Amount").fill("10")
    await page.get_by_label("Stop-loss").fill("2%")
    await leverage.press_sequentially("5x")
    await expect(text).to_contain_text('"leverage": "5"')
    await expect(leverage).to_be_focused()
    built = json.loads(await text.inner_text())
    assert built.items() >= {"action": "short", "risk": "10", "stop_loss": "2%"}.items()

    await leverage.press("Enter")
    await expect(page.locator("#verdict")).to_contain_text("Short 0.008 BTC at market")
    await page.get_by_label("{{ticker}}").fill("ETHUSDT")
    await page.get_by_role("button", name="Test it").click()
    await expect(page.locator("#verdict")).to_contain_text("ETH at market")
    assert await fits_the_screen(page)

    await page.get_by_label("Long", exact=True).check()
    await page.get_by_label("Size").select_option("quantity")
    await page.get_by_label("Close", exact=True).check()
    await expect(text).to_contain_text('"action": "close"')
    assert json.loads(await text.inner_text()).keys() == {"action", "symbol", "price", "fired_at"}
    await expect(leverage).to_be_hidden()


async def test_mini_app_signs_in_inside_the_web_clients_frame(page, world, front_socket, tmp_path):
    await world.start(PUBLIC_URL=f"https://{SERVICE}{PATH}")
    [button] = (await world.admin.ask("/web")).buttons
    launch = {"tgWebAppData": world.telegram.init_data(world.admin), "tgWebAppThemeParams": '{"bg_color":"#212121"}'}
    async with serve_https(front_socket, world, tmp_path):
        await page.goto(
            f"https://{CLIENT}/?" + urlencode({"app": f"{button.url}#{urlencode(launch, quote_via=quote)}"})
        )
        app = page.frame_locator("iframe")
        await app.get_by_role("link", name="Signals").click()
        await expect(app.locator("#signals")).to_contain_text("No alert has come yet")
        await app.get_by_role("button", name="Pause entries").click()
        await expect(app.locator("#paused")).to_be_visible()
        await expect(app.locator("html")).to_have_css("color-scheme", "dark")
        assert await page.evaluate("heard") == ["web_app_ready", "web_app_expand"]
        # The frame's cookie is of no use under any other site, the service's own included.
        assert (await page.goto(f"https://{SERVICE}{PATH}/app/")).status == 401


async def test_demo_chat_leads_to_the_key_form_and_the_dashboard(page):
    async def follow(suggestion, path):
        await page.locator("#suggestions").get_by_role("button", name=suggestion, exact=True).click()
        async with page.context.expect_page() as opening:
            await page.locator(f"a[href*='{path}']").click()
        return await opening.value

    async with open_demo_environment() as demo, serve_on_loopback(demo_chat_page(demo, "")) as url:
        await page.goto(url)
        await page.get_by_text("Simulated keys").click()
        shown = page.get_by_role("row", name="Cobidex").locator("code")
        await expect(shown).to_have_count(2)
        key, secret = await shown.all_text_contents()
        assert await fits_the_screen(page)

        form = await follow("/connect cobidex", "/app/key/")
        await form.get_by_label("API key").fill(key)
        await form.get_by_label("Secret").fill(secret)
        await form.get_by_role("button", name="Link the account").click()
        await expect(page.locator("#log")).to_contain_text("Linked cobidex (Cobidex) from the key form")

        await page.get_by_label("Message", exact=True).fill("/long BTCUSDT 0.01")
        await page.keyboard.press("Enter")
        await page.get_by_role("button", name="Confirm").click()
        await expect(page.locator("#log")).to_contain_text("Filled: bought 0.01 BTC")

        dashboard = await follow("/web", "/app/login/")
        await dashboard.get_by_role("button", name="Open the dashboard").click()
        await expect(dashboard.locator("#accounts")).to_contain_text("cobidex Cobidex")
        await expect(dashboard.locator("#positions")).to_contain_text("of the way to liquidation")
        assert await fits_the_screen(dashboard)
