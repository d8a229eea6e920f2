"""The page in headless Chromium."""

import http.server
import re
import socket
import threading
from pathlib import Path

import pytest

from tests.service.web.plant import TANKS

PHONE = {"viewport": {"width": 360, "height": 700}, "is_mobile": True, "has_touch": True}
# The elements that are painted in anything but grey.
COLOURED = r"""() => {
    const paints = ["color", "backgroundColor", "borderTopColor", "borderLeftColor", "fill", "stroke"];
    const isColour = (paint) => new Set(paint.match(/[\d.]+/g)?.slice(0, 3)).size > 1;
    return [...document.querySelectorAll("body, body *")].filter((element) =>
        element.checkVisibility() && paints.some((name) => isColour(getComputedStyle(element)[name]))).length;
}"""


def button(tab, name):
    return tab.get_by_role("button", name=name, exact=True)


def press_on(tab, text):
    """Reach a control with the Tab key, and press Enter."""
    for _ in range(40):
        if tab.evaluate("document.activeElement.textContent") == text:
            return tab.keyboard.press("Enter")
        tab.keyboard.press("Tab")
    raise AssertionError(f"the keyboard does not reach {text}")


def test_an_attack_is_seen_and_handled_by_keyboard(make_plant, visit, expect):
    plant = make_plant("north", "south")
    plant.feed("north", 50)
    plant.feed("south", 50)
    tab = visit(plant.url)
    expect(tab.locator(".streams .state")).to_have_text(["Normal", "Normal"])
    assert tab.evaluate(COLOURED) == 0
    press_on(tab, "south")
    expect(tab.locator("figure")).to_have_count(4)
    assert tab.evaluate(COLOURED) == 0
    expect(tab.locator(".simulator")).to_have_count(0)
    tab.locator("#cursor").press("Home")
    expect(tab.locator(".of-reading b").first).not_to_have_text("")
    shown = float(tab.locator(".of-reading b").first.inner_text())
    assert shown == pytest.approx(plant.readings["south"][0][0], abs=0.006)

    number = plant.attack("south")
    state = tab.locator(".incident", has_text="Attack on level1")
    expect(state).to_contain_text("Open, unacknowledged")
    assert tab.title().startswith("(") and tab.evaluate(COLOURED) > 0
    assert tab.evaluate("document.activeElement.id") == "cursor"  # redrawing keeps the focus

    def act(label, comment):
        tab.locator("h1").focus()
        press_on(tab, label)
        tab.keyboard.type(f"{comment}\n")

    act("Acknowledge", "seen")
    expect(state).to_contain_text("Open, acknowledged")
    act("Shelve", "being tested")
    expect(state).to_contain_text("shelved until")
    assert (
        3500 < plant.ask("history")["actions"][0]["until"] - plant.ask("history")["actions"][0]["time"] < 3700
    )
    act("Unshelve", "tested")
    expect(state).to_contain_text("Open, unacknowledged")
    press_on(tab, "Accept")
    tab.keyboard.press("Escape")
    assert len(plant.actions()) == 3
    act("Accept", "moved")
    expect(state).to_contain_text("Cleared for now")
    comments = {"acknowledge": "seen", "shelve": "being tested", "unshelve": "tested", "accept": "moved"}
    assert plant.actions() == [(action, [number], comment, "page") for action, comment in comments.items()]

    press_on(tab, "Attack on level1")
    expect(tab.locator("h1")).to_have_text("Attack on level1")
    expect(tab.locator(".suspects")).to_contain_text("accepted as the new normal")
    expect(tab.locator(".log q")).to_have_text(list(comments.values())[::-1])
    with tab.expect_download() as download:
        press_on(tab, "Download CSV")
    assert Path(download.value.path()).read_text("utf-8-sig").startswith("index,time,reading.level1,")


def test_names_and_comments_stay_text_and_fit_a_phone(make_plant, visit, expect):
    markup = "<img src=x onerror=alert(1)>&amp; #?=%\"'" + "W" * 40
    names = [markup, *TANKS.sensors[1:]]
    plant = make_plant(markup, "other", model=TANKS.replace(sensors=names, inputs=names))
    plant.attack(markup)
    tab = visit(plant.url, **PHONE)

    def check(heading):
        expect(tab.locator("h1")).to_have_text(heading)
        assert tab.evaluate("document.documentElement.scrollWidth") <= 360
        assert tab.locator("img").count() == 0

    check("All streams")
    tab.locator(".streams").get_by_role("link", name=markup).tap()
    check(markup)
    assert button(tab, "Acknowledge").first.bounding_box()["height"] >= 44
    button(tab, "Acknowledge").first.tap()
    tab.get_by_label("Comment").fill(markup)
    tab.locator("#confirm").tap()
    expect(tab.locator(".log q")).to_have_text(markup)
    tab.locator(".incidents").get_by_role("link", name=f"Attack on {markup}").tap()
    check(f"Attack on {markup}")
    tab.locator(".alarms").get_by_role("link", name=f"Attack on {markup}").tap()
    expect(tab.locator(".about h2")).to_have_text("Alarm 1")
    check(f"Attack on {markup}")
    tab.get_by_role("link", name="History").tap()
    check("History")


def test_a_thousand_streams(make_plant, visit, expect):
    plant = make_plant(*(f"line{k}" for k in range(1000)))
    numbers = [plant.attack(name) for name in ("line700", "line31")]
    tab = visit(plant.url)
    names = tab.locator(".streams .lead")
    expect(names).to_have_text(["line31", "line700", *(f"line{k}" for k in range(49) if k != 31)])
    button(tab, "Next").click()
    expect(tab.locator(".streams .pager")).to_contain_text("51–100 of 1,000")
    tab.keyboard.type("/line70")
    expect(names).to_have_text(["line70", *(f"line{k}" for k in range(700, 710))])
    names.first.get_by_role("link").click()
    expect(tab.locator("h1")).to_have_text("line70")
    tab.go_back()
    expect(tab.locator("#find")).to_have_value("line70")
    expect(names).to_have_count(11)
    tab.locator("#find").fill("attack")
    button(tab, "Acknowledge these 2").click()
    tab.locator("#confirm").click()
    expect(tab.locator(".incident.calling")).to_have_count(0)
    assert sorted(action[1] for action in plant.actions()) == [[number] for number in numbers]


def test_a_source_that_is_down_is_abnormal(make_plant, visit, expect):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        feed = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        plant = make_plant("north", more=f"feed = '{feed}'")
        tab = visit(plant.url)
        expect(tab.locator(".title .state")).to_contain_text("Source disconnected")
        expect(tab.locator(".title dl")).to_contain_text(f"{feed}, disconnected")
        plant.close()


def test_a_page_that_has_lost_the_service_says_so(make_plant, visit, expect, monkeypatch):
    plant = make_plant("north", "south")
    plant.feed("north", 10)
    plant.attack("south")
    tab = visit(plant.url)

    def is_live():
        expect(tab.locator(".streams .state").last).to_have_text("Normal")
        expect(tab.locator("#lost")).to_be_hidden()

    def is_lost():
        expect(tab.locator("#lost")).to_contain_text("No contact with the service since")
        assert not re.search("Normal|Live", tab.locator("body").inner_text()) and "NOT LIVE" in tab.title()
        expect(button(tab, "Acknowledge").first).to_be_disabled()

    is_live()
    plant.site.close()
    is_lost()
    plant.reopen_site()
    is_live()
    # The web server answers, but the service's loop has stopped.
    monkeypatch.setattr("streamslds.service.web.routes.PATIENCE", 0.2)
    go = plant.hang()
    try:
        is_lost()
    finally:
        monkeypatch.undo()
        go.set()
    is_live()


def test_another_site_in_the_browser_can_neither_read_nor_act(make_plant, browser, expect):
    plant = make_plant("north")
    order = {"action": "accept", "numbers": [plant.attack("north")], "token": "t"}

    class Blank(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_error(404)

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Blank) as other, browser.new_page() as tab:
        threading.Thread(target=other.serve_forever, daemon=True).start()
        tab.goto(f"http://127.0.0.1:{other.server_port}/")
        outcomes = tab.evaluate(
            """async ([url, order]) => {
                const body = JSON.stringify(order), json = {"Content-Type": "application/json"};
                const add = (tag, src) => new Promise((onload, onerror) =>
                    document.body.append(Object.assign(document.createElement(tag), {src, onload, onerror})));
                const tries = await Promise.allSettled([
                    fetch(url + "api/overview"),
                    fetch(url + "api/act", {method: "POST", body, headers: json}),
                    fetch(url + "api/act", {method: "POST", body, mode: "no-cors"}),
                    add("script", url + "api/alarm.csv?alarm=1"),
                ]);
                await add("iframe", url);
                return tries.map((each) => each.status);
            }""",
            [plant.url, order],
        )
        assert outcomes == ["rejected"] * 4
        assert tab.frames[1].locator("#screen").count() == 0
        assert plant.actions() == []
        # A link from there still opens the page.
        tab.evaluate("(url) => { location = url }", plant.url)
        expect(tab.locator("h1")).to_have_text("north")
        other.shutdown()
