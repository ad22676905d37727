import asyncio
import re
from urllib.parse import parse_qsl, urlencode

from botsvc.sandbox.telegram import TelegramSim
from handlers.web import alert_builder, dashboard
from tests.e2e.web_client import Tab, link_from, sign_in, words
from tests.world import ADMIN_ID, trade


def paths(method):
    """Return the path of every route that needs a session, so that a new route is tested too."""
    routes = [route for route in (*dashboard.ROUTES, *alert_builder.ROUTES) if route.method == method and route.path]
    return [re.sub(r"{id:.*}", "1", route.path) for route in routes] + ["/logout"] * (method == "POST")


async def test_login_link_survives_a_preview_and_gives_one_session(world):
    link, tabs = await link_from(world, "/web"), [Tab(world) for _ in range(3)]
    assert "Set-Cookie" not in (await tabs[0].get(link)).headers
    replies = await asyncio.gather(*(tab.post(link) for tab in tabs))
    assert sorted(reply.status_code for reply in replies) == [303, 410, 410]
    assert sorted([(await tab.get("/")).status_code for tab in tabs]) == [200, 401, 401]
    assert "send /web" in words(await Tab(world).get(link))


async def test_link_lasts_ten_minutes_and_a_session_an_hour_also_across_a_restart(world):
    tab, link = await sign_in(world), await link_from(world, "/web")
    await world.start()
    world.clock_shift = 3500
    assert (await Tab(world).post(link)).status_code == 410
    assert (await tab.post("/pause")).status_code == 200
    world.clock_shift = 3601
    assert "You are signed out" in words(await tab.get("/"))


async def test_token_serves_only_its_own_purpose(world):
    session = (await sign_in(world)).cookie.partition("=")[2]
    login, key = [(await link_from(world, each)).rpartition("/")[2] for each in ("/web", "/connect coindcx")]
    for path in (f"/login/{key}", f"/login/{session}", f"/key/{login}", f"/key/{session}"):
        assert (await Tab(world).post(path)).status_code == 410
    for token in (login, key):
        assert (await Tab(world).request("GET", "/", {"Cookie": f"botsvc={token}"})).status_code == 401


async def test_every_route_needs_a_session_and_every_post_its_own_token(world, user):
    tab, other, stranger = await sign_in(world), await sign_in(world), Tab(world)
    for method in ("GET", "POST"):
        assert {(await stranger.request(method, path)).status_code for path in paths(method)} == {401}
    for path in paths("POST"):
        assert {(await tab.post(path, csrf=token)).status_code for token in ("", "é", other.csrf)} == {403}
    assert "Trading is on" in (await user.ask("/status")).text


async def test_another_site_can_post_nothing(world):
    tab, link = await sign_in(world), await link_from(world, "/web")
    elsewhere = [{"Sec-Fetch-Site": "cross-site"}, {"Sec-Fetch-Site": "same-site"}, {"Origin": "https://example.com"}]
    for headers in elsewhere:
        for path in ("/pause", link, "/telegram"):
            assert (await tab.post(path, headers)).status_code == 403
    assert (await tab.post(link, {"Origin": world.url})).status_code == 303


async def test_signing_out_or_in_again_ends_the_session_itself(world):
    tab, copy = await sign_in(world), Tab(world)
    copy.cookie = tab.cookie
    await tab.post(await link_from(world, "/web"))
    assert (await copy.get("/")).status_code == 401
    copy.cookie = tab.cookie
    await tab.text("/")
    assert "Max-Age=0" in (await tab.post("/logout")).headers["Set-Cookie"]
    assert (await copy.get("/")).status_code == 401


async def test_init_data_signs_in_only_if_it_is_ours_whole_fresh_and_a_members(world, user):
    guest, telegram = await world.invite(7), world.telegram
    genuine = telegram.init_data(guest)
    fields = dict(parse_qsl(genuine))
    refused = [
        "",
        "nonsense",
        urlencode(fields | {"user": fields["user"].replace("7", str(ADMIN_ID))}),
        f"{genuine}&" + urlencode({"user": fields["user"].replace("7", str(ADMIN_ID))}),
        urlencode(fields | {"hash": "é" * 64}),
        urlencode({name: value for name, value in fields.items() if name != "hash"}),
        TelegramSim().init_data(user),
        telegram.init_data(user, age_seconds=310),
        telegram.init_data(user, age_seconds=-400),
    ]
    tab = Tab(world)
    for init_data in refused:
        reply = await tab.post("/telegram", init_data=init_data)
        assert (reply.status_code, tab.cookie) == (401, "")
        assert "tap the button again" in words(reply)
    stranger = await tab.post("/telegram", init_data=telegram.init_data(telegram.user(8)))
    assert (stranger.status_code, tab.cookie) == (403, "")
    assert (await tab.post("/telegram", init_data=genuine)).status_code == 303
    assert "Guest" in await tab.text("/")


async def test_revoking_a_user_ends_their_sessions_and_links_for_good(world, user):
    guest = await world.invite(7)
    tab = await sign_in(world, guest)
    links = [await link_from(world, command, guest) for command in ("/web", "/connect coindcx")]
    user.tap("Revoke", await user.ask("/users"))
    user.tap("Confirm", await user.expect("Revoke Guest"))
    await guest.expect("revoked")
    assert (await tab.get("/")).status_code == 401
    assert (await Tab(world).post("/telegram", init_data=world.telegram.init_data(guest))).status_code == 403
    await world.invite(7)
    assert [(await tab.get(path)).status_code for path in ("/", *links)] == [401, 410, 410]


async def test_one_user_reaches_nothing_of_anothers(world, user):
    guest = await world.invite(7)
    victim = await world.link("coindcx", "hoard", user=guest)
    await world.fire(await world.hook("sniper", user=guest), symbol="ETHUSDT", limit_price="1234")
    await guest.expect("Placed")
    await trade(guest, "/long ETHUSDT 1 5x")
    await guest.expect("Filled")
    await world.link("bitdax", "mine", account=world.open_account("bitdax", {"USDT": 5}))
    own, tab = await sign_in(world, guest), await sign_in(world)

    theirs = re.compile("hoard|sniper|ETH|1,?234|Guest")
    for path in paths("GET"):
        assert path == "/parts/state" or theirs.search(await own.text(f"{path}?id=1&by=market")), path
        for query in ("", "?id=1&by=market", "?account=hoard&by=hook", "?hook=sniper", "?user=7&user_id=7"):
            shown = words(await tab.get(path + query)).replace("no account named “hoard”", "")
            assert not theirs.search(shown), (path, query)
    assert (await tab.get("/signal?id=1")).status_code == 404

    assert "You have no order" in words(await tab.post("/orders/1/cancel"))
    assert "no open order" in words(await tab.post("/orders/cancel"))
    for path in ("/builder", "/builder/draft", "/builder/test"):
        assert "You have no hook named" in words(await tab.post(path, hook="sniper", message="close ETHUSDT.P"))
    await tab.post("/pause", user="7")
    await world.settle(victim)
    assert world.query("select id from users where paused") == [(ADMIN_ID,)]
    assert "#1" in await own.text("/orders")
    assert world.query("select 1 from orders where cancel_asked") == []


async def test_https_with_a_path_scopes_the_cookie_and_every_address(idle_world, user):
    world = idle_world
    await world.start(PUBLIC_URL="https://bot.example.com/trade")
    tab = Tab(world)
    entered = await tab.post(await link_from(world, "/web"))
    name, *attributes = entered.headers["Set-Cookie"].split("; ")
    assert name.startswith("__Secure-")
    assert set(attributes) == {"Path=/trade/app", "Max-Age=3600", "HttpOnly", "SameSite=Lax", "Secure"}
    assert entered.headers["Location"] == "/trade/app/entered"
    assert "blocks cookies" in words(await Tab(world).get("/entered"))
    assert (await tab.get("")).headers["Location"] == "/trade/app/"

    pages = [(await tab.get(path)).text for path in ("/", "/builder", "/telegram", "/nowhere")]
    addresses = set(re.findall(r'(?:href|src|action|data-part|data-draft)="([^"#?]+)', "".join(pages)))
    assert all(address.startswith("/trade/app/") for address in addresses)
    for address in (each for each in addresses if "/static/" in each):
        assert "immutable" in (await tab.get(address.removeprefix("/trade/app"))).headers["Cache-Control"]

    framed = await tab.post("/telegram", init_data=world.telegram.init_data(user), framed="yes", background="#17212b")
    assert {"SameSite=None", "Partitioned", "Secure"} < set(framed.headers["Set-Cookie"].split("; "))
    assert 'dark.css" media="all"' in (await tab.get("/")).text


async def test_no_page_is_cached_or_sends_a_referrer_and_only_telegram_may_frame_the_dashboard(world):
    tab = await sign_in(world)
    links = [await link_from(world, command) for command in ("/web", "/connect coindcx")]
    for path in (*paths("GET"), *links, "/telegram", "/key/unknown", "/pause", "/static/old/base.css"):
        headers = (await tab.get(path)).headers
        assert (headers["Cache-Control"], headers["Referrer-Policy"]) == ("no-store", "no-referrer")
        policy, _, ancestors = headers["Content-Security-Policy"].partition("frame-ancestors ")
        assert policy.startswith("default-src 'none'")
        assert not re.search(r"unsafe|http|\*", policy)
        assert ancestors == ("'none'" if path.startswith(("/key", "/login")) else "https://web.telegram.org")


async def test_database_that_takes_no_writes_gets_a_page_and_keeps_the_link(world):
    tab, link = Tab(world), await link_from(world, "/web")
    with world.database.locked():
        refused = await tab.post(link)
    assert (refused.status_code, "cannot reach its database" in words(refused)) == (503, True)
    assert (await tab.post(link)).status_code == 303


async def test_odd_requests_get_a_page_and_break_nothing(world, coindcx):
    tab = await sign_in(world)
    odd = {
        "/signal?id=" + "9" * 30: 404,
        "/signal?id=²": 404,
        "/static/x/..%2F..%2Fsite.py": 404,
        "/key/%ff%00": 410,
        "/?balances=-1&positions=%ff&accounts=" + "9" * 5000: 200,
        "/profit?by=%00&account=%ed%a0%80": 422,
    }
    assert {path: (await tab.get(path)).status_code for path in odd} == odd
    assert (await tab.request("GET", "/", {"Cookie": b"botsvc=\xff\xfe"})).status_code == 401
    assert (await tab.request("POST", "/pause", content=b"\xff\x00&=&csrf")).status_code == 403
    assert "64 KiB" in words(await tab.post("/builder/test", message="x" * 300_000))
    assert "You have no order" in words(await tab.post(f"/orders/{'9' * 18}/cancel"))
