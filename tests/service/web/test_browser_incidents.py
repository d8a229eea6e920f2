"""Incidents, the history and signing out, in headless Chromium."""

import csv
import json
import os
import re
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from streamslds import Model
from streamslds.cli import main
from streamslds.service.web import users
from tests.service.web.plant import TANKS
from tests.service.web.test_browser import PHONE, button

DATA = os.environ.get("STREAMSLDS_DATA")


def exported(tab):
    with tab.expect_download() as download:
        tab.get_by_role("link", name="Export CSV").click()
    return list(csv.DictReader(Path(download.value.path()).read_text("utf-8-sig").splitlines()))


def test_an_incident_gives_the_plants_time_the_unit_and_the_present_size(make_plant, visit, expect):
    channels = {"level1": {"unit": "cm", "description": "lower left tank", "priority": "high"}}
    plant = make_plant("north", model=TANKS.replace(channels=channels))
    plant.feed("north", 60)
    plant.feed("north", 100, np.linspace(2, 5, 100))
    tab = visit(plant.url, timezone_id="Asia/Kolkata")
    incident = tab.locator(".incident")
    expect(incident).to_contain_text("plant time since 2027-01-15 13:31:00 UTC+5:30")
    expect(incident).to_contain_text("high priority")
    size = plant.ask("recent")["attack"][-1][0]
    assert size > 4.5 and f"level1 +{size:.2f} cm now" in incident.inner_text()
    assert f"level1 read {plant.readings['north'][60][0]:.3g} cm" in incident.inner_text()
    expect(tab.locator("figure h3").first).to_have_text("level1 lower left tank, cm")
    button(tab, "UTC").click()
    expect(incident).to_contain_text("since 2027-01-15 08:01:00 UTC ")


def test_a_shelve_that_is_tried_again_with_another_duration_takes_that(make_plant, visit, expect):
    plant = make_plant("north")
    plant.attack("north")
    tab = visit(plant.url)

    def lose_the_answer(route):
        route.fetch()
        route.abort()

    tab.route("**/api/act*", lose_the_answer, times=2)
    button(tab, "Shelve").first.click()
    for _ in range(2):
        with tab.expect_event("requestfailed"):
            tab.locator("#confirm").click()
    expect(tab.locator("#refusal")).to_contain_text("Not confirmed")
    assert len(plant.actions()) == 1
    tab.locator("#seconds").select_option("8 hours")
    tab.locator("#confirm").click()
    expect(tab.locator("#dialog")).to_be_hidden()
    (shelf,) = plant.ask("status")["streams"]["north"]["shelves"]
    assert shelf["until"] - plant.ask("history")["actions"][0]["time"] == pytest.approx(8 * 3600)

    plant.feed("north", 10)
    plant.attack("north")
    expect(tab.locator(".shelves .repeats")).to_have_text("1")


def test_an_accepted_silent_sensor_shows_as_not_watched_until_it_reads(make_plant, visit, expect):
    plant = make_plant("north")
    plant.feed("north", 20)
    plant.feed("north", 60, np.nan, 2)
    tab = visit(plant.url)
    button(tab, "Accept").click()
    tab.locator("#confirm").click()
    expect(tab.locator(".warning")).to_contain_text("Not watching level3")
    plant.feed("north", 5)
    expect(tab.locator(".warning")).to_have_count(0)


def test_the_history_is_searched_and_exported_and_back_keeps_the_search(make_plant, visit, expect):
    plant = make_plant("north", "south")
    for stream, sensor in (("north", 0), ("north", 1), ("south", 1)):
        plant.attack(stream, sensor)
    plant.ask("acknowledge", stream="north", incident=1)
    tab = visit(plant.url, "history", timezone_id="Pacific/Honolulu")
    titles = tab.locator(".incident h3 a")
    expect(titles).to_have_text(["Attack on level2", "Attack on level2", "Attack on level1"])
    button(tab, "Comment").last.click()
    tab.keyboard.type("Loose gland\n")
    expect(tab.locator("#dialog")).to_be_hidden()

    tab.locator("#find").fill("GLAND")
    expect(titles).to_have_text(["Attack on level1"])
    assert [row["comment"] for row in exported(tab)] == ["", "", "", "Loose gland"]
    titles.click()
    expect(tab.locator(".log q")).to_have_text("Loose gland")
    tab.go_back()
    expect(tab.locator("#find")).to_have_value("GLAND")
    tab.locator("#find").fill("")
    tab.locator("#channel").fill("level2")
    expect(titles).to_have_count(2)
    # The samples are of 15 January at 08:00 UTC, which is the evening before in this zone.
    tab.locator("#to").fill("2027-01-13")
    expect(titles).to_have_count(0)
    tab.locator("#from").fill("2027-01-14")
    tab.locator("#to").fill("2027-01-14")
    expect(titles).to_have_count(2)


def test_a_shift_signs_out_and_a_removed_user_is_told_so(make_plant, browser, expect, tmp_path):
    file = tmp_path / "users.json"
    shifts = {name: users.User.create(f"{name}-password", operate=True) for name in ("day", "night")}
    users.save(file, shifts)
    plant = make_plant("north", users=file)
    with browser.new_context() as context:
        tab = context.new_page()

        def sign_in(name):
            tab.goto(plant.url.replace("//", f"//{name}:{name}-password@"))
            expect(tab.locator(".user")).to_have_text(name)

        sign_in("day")
        button(tab, "Sign out").click()
        expect(tab.locator("h1")).to_have_text("Signed out")
        assert "north" not in tab.locator("body").inner_text()
        script = "url => fetch(url, {headers: {'X-Requested-With': 'test'}}).then(answer => answer.status)"
        assert tab.evaluate(script, plant.url + "api/overview") == 401

        sign_in("night")
        users.save(file, {"day": shifts["day"]})
        expect(tab.locator("h1")).to_have_text("Signed out")
        expect(tab.locator("#lost")).to_be_hidden()


@pytest.mark.skipif(not DATA, reason="STREAMSLDS_DATA is not set")
def test_batadals_attacks_are_listed_and_the_first_is_found_again(make_plant, visit, expect, tmp_path):
    def invoke(*arguments):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result

    log = Path(DATA, "batadal", "BATADAL_dataset04.csv")
    invoke("fit", log.with_name("BATADAL_dataset03.csv"), "-o", tmp_path / "fitted.json")
    plant = make_plant("ctown", model=Model.load(tmp_path / "fitted.json"), rate=1e-4)
    invoke("feed", log, "--connect", plant.address)
    from_file = invoke("monitor", tmp_path / "fitted.json", log, "--incidents", "--json").stdout.splitlines()

    served = plant.ask("incidents")["incidents"][::-1]
    assert [each["start"] for each in served] == [json.loads(line)["start"] for line in from_file]

    tab = visit(plant.url, timezone_id="UTC", **PHONE)
    expect(tab.locator(".figure b").first).to_have_text(str(len(from_file)))
    tab.get_by_role("link", name="History").tap()
    rows = exported(tab)
    assert sum(row["record"] == "incident" for row in rows) == len(from_file)
    assert sum(row["record"] == "alarm" for row in rows) == sum(
        incident["alarms"] for incident in plant.ask("incidents")["incidents"]
    )
    tab.locator("#from").fill("2016-09-13")
    tab.locator("#to").fill("2016-09-16")
    # Until the last search is answered, the list shows an earlier one's incidents.
    with tab.expect_response(re.compile("channel=F_PU11")) as search:
        tab.locator("#channel").fill("F_PU11")
    found = search.value.json()["incidents"]["total"]
    assert found, "no incident of the first attack names F_PU11"
    expect(tab.locator(".incident")).to_have_count(found)
    expect(tab.locator(".incident").last).to_contain_text(re.compile("plant time 2016-09-1[345]"))
    tab.locator(".incident h3 a").last.tap()
    expect(tab.locator(".suspects")).to_contain_text("F_PU11")
    expect(tab.locator("figure")).to_have_count(12)
    assert tab.evaluate("document.documentElement.scrollWidth") <= 360
