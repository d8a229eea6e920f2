"""In headless Chromium: a stream whose broker goes away, and the page over TLS."""

import json
from pathlib import Path

import pytest

from benchmarks.mosquitto import free_port
from streamslds.service.web import users
from tests.service.sources.certificates import identity
from tests.service.web.plant import START, TANKS
from tests.service.web.test_browser import button


def mqtt_stream(name, **settings):
    lines = [f"{setting} = {json.dumps(value)}" for setting, value in settings.items()]
    return "\n".join([f"[streams.{name}]", f"topic = 'plant/{name}'", *lines, ""])


def publish(broker, times):
    peer = broker.client()
    for k in times:
        levels = dict(zip(TANKS.sensors, TANKS.x0.tolist(), strict=True))
        peer.publish("plant/north", {"time": START + k, "pump1": 3, "pump2": 3} | levels)
    peer.flush()


def test_a_stream_is_disconnected_while_its_broker_is_away(make_broker, make_plant, visit, expect):
    broker = make_broker()
    plant = make_plant("south", more=mqtt_stream("north", feed=broker.address))
    plant.feed("south", 5)
    overview = visit(plant.url)
    row = overview.locator('.streams [data-key="north"]')
    expect(row).to_contain_text(f"{broker.address}, connected")
    publish(broker, range(5))
    expect(row.locator(".state")).to_have_text("Normal")
    detail = visit(plant.url, "stream=north")

    broker.kill()
    expect(overview.locator(".streams .state")).to_contain_text(["Source disconnected", "Normal"])
    expect(row).to_contain_text("disconnected: connection refused")
    expect(detail.locator(".title .state")).to_contain_text("Source disconnected")
    expect(detail.locator(".title dl")).to_contain_text("disconnected: connection refused")
    expect(detail.locator("figure")).to_have_count(TANKS.p)  # the last readings stay

    broker.start()
    expect(row).to_contain_text(f"{broker.address}, connected")
    publish(broker, range(5, 10))
    expect(row.locator('[data-label="Samples"]')).to_have_text("10")
    expect(detail.locator(".title .state")).to_have_text("Normal")


def test_the_page_says_why_a_broker_is_not_trusted(make_broker, make_plant, visit, expect, tmp_path):
    own, stranger, port = identity(tmp_path, "broker"), identity(tmp_path, "stranger"), free_port()
    make_broker(f"listener {port} 127.0.0.1", f"certfile {own.certificate}", f"keyfile {own.key}")
    address = f"mqtts://127.0.0.1:{port}"
    trusting = mqtt_stream("north", feed=address, ca_file=own.certificate)
    doubting = mqtt_stream("south", feed=address, ca_file=stranger.certificate, client_id="south")
    tab = visit(make_plant(more=trusting + doubting).url)
    expect(tab.locator('.streams [data-key="north"]')).to_contain_text(f"{address}, connected")
    expect(tab.locator('.streams [data-key="south"]')).to_contain_text("certificate is not trusted")


def test_a_user_signs_in_and_acknowledges_over_tls(make_plant, browser, visit, expect, tmp_path):
    from playwright.sync_api import Error

    file, own = tmp_path / "users.json", identity(tmp_path, "page")
    users.put(file, "ann", password="long enough", operate=True)
    plant = make_plant("north", users=file, certificate=Path(own.certificate), key=Path(own.key))
    assert plant.url.startswith("https://")
    with browser.new_context() as wary:
        with pytest.raises(Error, match="ERR_CERT_AUTHORITY_INVALID"):
            wary.new_page().goto(plant.url)
        with pytest.raises(Error, match=r"ERR_EMPTY_RESPONSE|ERR_CONNECTION_RESET"):
            wary.new_page().goto(plant.url.replace("https", "http"))

    login = {"username": "ann", "password": "long enough"}
    tab = visit(plant.url, "stream=north", ignore_https_errors=True, http_credentials=login)
    details = tab.reload().security_details()
    assert (details["protocol"], details["subjectName"]) == ("TLS 1.3", "page")
    expect(tab.locator(".user")).to_contain_text("ann")
    number = plant.attack("north")
    button(tab, "Acknowledge").first.click()
    tab.locator("#confirm").click()
    expect(tab.locator(".incident")).to_contain_text("Open, acknowledged")
    assert plant.actions() == [("acknowledge", [number], "", "ann")]
