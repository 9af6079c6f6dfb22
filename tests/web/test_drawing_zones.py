"""Zones that are drawn in a real browser."""

import itertools
import json
import re

import numpy as np
import pytest
from browsers import DESKTOP, PHONE, browser_page, button
from playwright.sync_api import expect
from scenes import scene, write_site, write_video
from servers import free_port, needs_chromium
from sessions import detect, events, running, summary, wait_until
from test_page import HOSTILE
from test_server import served

pytestmark = needs_chromium


def spots(page, *shares):
    """On the screen, for shares of the picture."""
    (picture := page.locator("#zones img")).scroll_into_view_if_needed()
    box = picture.bounding_box()
    return [(box["x"] + x * box["width"], box["y"] + y * box["height"]) for x, y in shares]


def drag(page, start, end):
    start, end = spots(page, start, end)
    page.mouse.move(*start)
    page.mouse.down()
    page.mouse.move(*end, steps=3)
    page.mouse.up()


def save(page, name):
    page.locator("#zone-form").get_by_label("Name").fill(name)
    button(page, "Save the zone").click()


def draw(page, use, name, corners, press):
    button(page, f"Draw a zone to {use}").click()
    for each in spots(page, *corners):
        press(*each)
    save(page, name)
    expect(page.locator("#zone-list tr", has_text=name)).to_be_visible()


def test_zones_are_drawn_changed_and_deleted_by_touch_and_mouse(yard):
    door = {"source": {"path": "quiet.mkv", "end": 2}, "normal": "calm", "changes": ["van"]}
    run = detect(write_site(yard, {}, streams={"door": door | {"zones": {"wall": {"ignore": [0, 0, 0.1, 1]}}}}))
    # As if it were cropped to its lower half, and two alarms stood.
    (cropped := summary(run))["streams"]["door"]["zoning"]["crop"] = [0, 0.5, 1, 1]
    (run / "summary.json").write_text(json.dumps(cropped))
    alarm = {"event": "alarm", "stream": "door", "time": 1, "onset_time": 1, "change": "unknown", "seen": "fast motion"}
    alarms = [alarm | {"index": n, "box": [n / 2, 0.75, n / 2 + 0.25, 1]} for n in (0, 1)]
    (run / "events.jsonl").write_text("".join(json.dumps(each) + "\n" for each in alarms))

    def drawn():
        return json.loads((yard / "checkpoints/site.taught/zones.json").read_text())["streams"]["door"]

    with served(run) as get, browser_page(PHONE, has_touch=True) as page:
        page.goto(f"http://127.0.0.1:{get.args[0]}/?stream=door")
        expect(page.locator(".tile .box")).to_have_count(2)
        expect(page.locator("#zones")).to_contain_text("Add `unknown` to its changes")
        box = page.locator("#zones .box").last.bounding_box()
        middle = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        picture = page.locator("#zones img").bounding_box()
        assert middle == pytest.approx(
            (picture["x"] + 0.625 * picture["width"], picture["y"] + 0.75 * picture["height"]), abs=2
        )

        draw(page, "ignore", HOSTILE, [(0.2, 0.2), (0.8, 0.2), (0.5, 0.8)], page.touchscreen.tap)
        (zone,) = drawn()
        assert zone["ignore"] and np.allclose(zone["corners"], [(0.2, 0.6), (0.8, 0.6), (0.5, 0.9)], atol=0.01)
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")

        button(page, f"Change {HOSTILE}").click()
        drag(page, (0.5, 0.8), (0.9, 0.6))
        save(page, "wall")
        expect(page.locator("#zone-form")).to_contain_text("has a zone 'wall' already")
        save(page, "tree")
        expect(page.locator("#zone-list b")).to_have_text(["wall", "tree"])
        assert drawn()[0]["corners"][2] == pytest.approx([0.9, 0.8], abs=0.01)

        button(page, "Draw a zone to watch").click()
        drag(page, (0.2, 0.4), (0.6, 0.8))
        page.get_by_label("Notifies").fill("22:00-06:00")
        save(page, "drive")
        expect(page.locator("#zone-list")).to_contain_text("watched, notifies 22:00-06:00")
        button(page, "Change tree").click()
        button(page, "Delete the zone").click()
        expect(page.locator("#zone-list b")).to_have_text(["wall", "drive"])
        (zone,) = drawn()
        assert np.allclose(zone["corners"], [(0.2, 0.7), (0.6, 0.7), (0.6, 0.9), (0.2, 0.9)], atol=0.01)


def with_thing(left, seed):
    frames = scene(("calm", 30), seed=seed)
    for frame in frames:
        frame[40:54, left : left + 12] = (30, 200, 90)
    return frames


@pytest.mark.long
def test_drawn_zones_are_obeyed_but_not_by_tampering(yard):
    (yard / "door").mkdir()
    site = write_site(yard, {"door": "door"}, ["unknown"], adapt="off", offline_after="1h")
    run, port, numbers, counts = yard / "run", free_port(), itertools.count(10), []

    def record(frames):
        """Gives the alarms that these frames raise."""
        before, number = len(events(run, "alarm")), next(numbers)
        counts.append(len(frames) + 70)
        write_video(yard / "next.mkv", frames + scene(("calm", 70), seed=number)).rename(yard / f"door/{number}.mkv")
        # The last few frames of the newest file wait for a later one.
        wait_until(lambda: summary(run)["streams"]["door"]["observations"] > sum(counts) - 20, process)
        return events(run, "alarm")[before:]

    with (
        running("detect", site, "--out", run, "--follow", "--serve", "--listen", port) as process,
        browser_page(DESKTOP) as page,
    ):
        wait_until(lambda: (run / "summary.json").exists(), process)
        assert record([]) == []
        page.goto(f"http://127.0.0.1:{port}/?stream=door")
        draw(page, "ignore", "hedge", [(0.01, 0.4), (0.45, 0.45), (0.45, 0.99), (0.01, 0.99)], page.mouse.click)
        draw(page, "watch", "drive", [(0.01, 0.4), (0.99, 0.4), (0.99, 0.99), (0.01, 0.99)], page.mouse.click)
        expect(page.locator("#zone-list tr")).to_have_text([re.compile("in use")] * 2)

        assert record(with_thing(8, seed=1)) == []
        (alarm,) = record(with_thing(44, seed=2))
        left, top, right, bottom = alarm["box"]
        assert alarm["zones"] == ["drive"] and 0.5 < left < 50 / 64 < right and top < 47 / 64 < bottom
        expect(page.locator(".card h3")).to_contain_text("in zone “drive”")
        assert "covered" in [each["seen"] for each in record(scene(("covered", 30)))]

    # A later run has them too.
    again = events(detect(site, out="later"), "alarm")
    assert again[0]["zones"] == ["drive"] and again[0]["index"] > sum(counts[:2])
