"""Routine events on the page: their pictures, and in a real browser the click and its undo."""

import re
from dataclasses import replace

import pytest
from browsers import DESKTOP, PHONE, browser_page, button
from month import write_month_site, write_third
from playwright.sync_api import expect
from scenes import scene, write_site, write_video
from servers import needs_chromium
from sessions import detect, events
from test_review import FITS
from test_server import served

from scusum.detection.rule import StreamRule


@needs_chromium
def test_one_click_makes_a_routine_event_an_alarm_and_undo_takes_it_back(month):
    site, run = write_month_site(month), month / "run"

    def fault(number):
        known = len(events(run))
        write_third(month, number)
        return [each["event"] for each in events(detect(site, "--resume"))[known:]]

    assert (fault(0), fault(1)) == (["alarm", "cleared"], ["routine"])
    with served(run) as ask, browser_page(DESKTOP) as page:
        page.goto(f"http://127.0.0.1:{ask.args[0]}/")
        card = page.locator(".card[id^=routine-R1-]")
        expect(page.locator("#promise")).to_contain_text("of 1 alarm. 1 repeat was recorded as routine.")
        expect(page.locator(".chip.alarm")).to_have_count(0)
        expect(card).to_contain_text(re.compile("high readings of temperature.*nobody was notified", re.S))

        button(card, "This is real: always alarm").dblclick()
        expect(lesson := page.locator(".lesson")).to_have_text(re.compile("Routine event R1.*Taught as real", re.S))
        assert fault(2) == ["alarm", "cleared"]
        expect(card).to_contain_text("in use")
        expect(page.locator("#promise")).to_contain_text("0 false alarms so far, by your marks, of 2 alarms")

        page.set_viewport_size(PHONE)
        button(card, "Undo").click()
        expect(lesson).to_contain_text("undone")
        assert fault(3) == ["routine"]
        expect(page.locator(".card.routine")).to_have_count(2)
        assert page.evaluate(FITS)


@pytest.fixture
def first_is_routine(monkeypatch):
    """However repeats are judged, the rule gives a routine event for the first visit, and an alarm for the second."""
    update = StreamRule.update

    def judged(rule, index, *others):
        if (event := update(rule, index, *others)) and index < 50:
            return replace(event, event="routine") if event.event == "alarm" else None
        return event

    monkeypatch.setattr(StreamRule, "update", judged)


def test_a_routine_event_has_its_own_pictures_and_leaves_the_alarms_their_numbers(yard, first_is_routine):
    write_video(yard / "visits.mkv", scene(("calm", 10), ("van", 12), ("calm", 40), ("covered", 10), seed=5))
    run = detect(write_site(yard, {"yard": "visits.mkv"}, ["unknown"], adapt="off"))
    assert [each["event"] for each in events(run)] == ["routine", "alarm"]
    routine, alarm = (
        {path.name: path.read_bytes() for path in run.glob(f"{each}/0001/*")} for each in ("routine", "alarms")
    )
    assert routine.keys() == alarm.keys() and routine["alarm.jpg"] != alarm["alarm.jpg"]
    assert (run / "report.html").read_text().count("data:image/jpeg") == 8
    with served(run) as ask:
        addresses = re.findall(r'src="(routine/[^"]*)"', ask("/").text)
        assert len(addresses) == 5
        for each in addresses:
            assert int(ask(f"/{each}").getheader("content-length")) == len(routine[each.rpartition("/")[2]])
