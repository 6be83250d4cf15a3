"""The page, a real `EventSource` and the browser-tabs example, in headless Chromium."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
import yaml
from playwright.sync_api import expect, sync_playwright

from tests.providers.simulators.goldprice import XAG, XAU, Goldprice
from tests.support.brokers import require
from tests.support.waiting import PATIENCE, free_port, wait_for
from tests.support.webhook import WebhookReceiver

EXAMPLES = Path(__file__).parents[2] / "examples"
HTML = "<img src=x onerror=document.title='owned'></script><b>bold</b>"
OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
expect.set_options(timeout=PATIENCE * 1000)


@pytest.fixture(scope="module")
def browser():
    program = require("chromium", "sudo apt-get install chromium")
    with sync_playwright() as playwright:
        running = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        yield running
        running.close()


@pytest.fixture
def context(browser):
    with browser.new_context(reduced_motion="reduce", color_scheme="light") as opened:
        yield opened


def test_the_page(relay, config, feed, context, started, nats_server):
    hook = started(WebhookReceiver())
    hook.script.append((422, {}, HTML.encode()))
    config["http"]["token"] = "open-sesame"
    config["cluster"] = {"url": nats_server().url, "node": "edge-1"}
    config["sinks"]["hook"] = {"type": "webhook", "url": hook.origin}
    daemon = relay(config).start()
    url = daemon.wait_live()["http"]["url"]
    page, requests, complaints = context.new_page(), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(error))
    policy = page.goto(f"{url}/?token=open-sesame").headers["content-security-policy"]
    assert "default-src 'none'" in policy and "unsafe" not in policy

    # A feed's HTML stays text, and its numbers stay exact.
    feed.send({"key": HTML, "type": HTML}, {"key": "gold", "price": 12345678901234567890123})
    rows = page.locator("#events li")
    expect(rows).to_contain_text(["12345678901234567890123", HTML])
    expect(page.locator("#dead .what")).to_contain_text(HTML)
    expect(page.locator("[data-name=feed] .facts")).to_contain_text("on edge-1")
    expect(page.locator("[data-name=hook] .facts")).to_contain_text("1 dead")
    expect(page.locator("#flow .state")).to_have_text(["live"] * 5)
    assert page.locator("img, #events b, #dead b").count() == 0
    assert page.locator(".wire[d]").count() == 3
    assert page.locator(".rate .trend[d]").count() == 3

    page.fill("#filter", "GOLD")
    expect(rows).to_have_count(1)
    page.click("#pause")
    feed.send({"key": "gold"}, {"key": "silver"})
    hook.wait(3)
    hook.script.append((410, {}, b"moved away"))
    feed.send({"key": "tin"})
    expect(page.locator("#problems")).to_contain_text("relay restart hook")
    expect(page.locator("#verdict")).to_have_text("sink hook is failed")
    assert rows.count() == 1
    page.click("#pause")
    expect(rows).to_have_count(2)

    def background():
        return page.evaluate("getComputedStyle(document.body).backgroundColor")

    light = background()
    page.emulate_media(color_scheme="dark")
    assert background() != light
    page.click("#theme")
    assert background() == light
    page.set_viewport_size({"width": 340, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 340
    assert complaints == []
    assert all(each.startswith((url, "data:")) for each in requests)

    config["http"]["token"] = "another-one"
    daemon.configure(config)
    expect(page.locator("#lost")).to_contain_text("refuses this page's token")


def test_across_a_crash_the_page_is_honest_and_an_event_source_misses_nothing(
    relay, config, feed, context
):
    daemon = relay(config).start()
    page = context.new_page()
    page.goto(daemon.wait_live()["http"]["url"])
    page.evaluate(
        """() => Promise.all(["busy", "quiet"].map((key) => new Promise((opened) => {
            window[key] = [];
            const stream = new EventSource(`events?key=${key}`);
            stream.onmessage = (event) => window[key].push(JSON.parse(event.data).data.n);
            stream.addEventListener("relay-gap", () => window[key].push("gap"));
            stream.onopen = opened;
        })))"""
    )
    feed.send({"key": "busy", "n": 1})
    wait_for(lambda: page.evaluate("busy") == [1])
    expect(page.locator("#verdict")).to_have_attribute("data-state", "live")

    daemon.kill()
    expect(page.locator("#lost")).to_contain_text("relay does not answer")
    expect(page.locator("#flow .state:visible")).to_have_text(["unknown"] * 3)

    # These arrive while the browser cannot reach relay, so only a replay can bring them.
    daemon.configure({**config, "http": {"listen": "127.0.0.1:0"}})
    daemon.start().wait_live()
    feed.send({"key": "busy", "n": 2}, {"key": "quiet", "n": 3})
    daemon.wait_status(lambda status: status["journal"]["head"] == 3)
    daemon.configure(config)
    wait_for(lambda: page.evaluate("busy.length > 1 && quiet.length"))
    assert page.evaluate("[busy, quiet]") == [[1, 2], [3]]
    expect(page.locator("#lost")).to_be_hidden()
    expect(page.locator("#flow .state:visible")).to_have_text(["live"] * 3)


@pytest.fixture
def origin(tmp_path):
    """Serves the files in `tmp_path`."""
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield f"http://localhost:{server.server_port}"
        server.shutdown()


def test_browser_tabs_share_one_upstream_connection(relay, started, context, origin, tmp_path):
    gold, listen = started(Goldprice(cap=1)), f"127.0.0.1:{free_port()}"
    config = yaml.safe_load((EXAMPLES / "browser-tabs.yaml").read_text())
    html = (EXAMPLES / "browser-tabs.html").read_text()
    (tmp_path / "index.html").write_text(html.replace(config["http"]["listen"], listen))
    config["http"] = {"listen": listen, "allow_origins": origin}
    config["sources"]["gold"]["base_url"] = gold.base_url
    daemon = relay(config, {"GOLD_KEY": gold.key}).start()
    wait_for(lambda: gold.links and gold.link.channels)
    gold.tick(XAU, "3312.45")
    gold.tick(XAU, "3313.10")
    daemon.wait_status(lambda status: status["journal"]["head"] == 2)

    tabs = [context.new_page() for _ in range(3)]
    for tab in tabs:
        tab.goto(origin)
        expect(tab.locator("tr")).to_contain_text([f"{XAU}3313.10"])
    gold.tick(XAG, "36.20")
    for tab in tabs:
        expect(tab.locator("tr")).to_contain_text([f"{XAU}3313.10", f"{XAG}36.20"])
    assert len(gold.requests) == 1

    tabs[0].goto(origin.replace("localhost", "127.0.0.1"))  # an origin that is not allowed
    expect(tabs[0].locator("#state")).to_have_text("reconnecting")
    assert tabs[0].locator("tr").count() == 0
