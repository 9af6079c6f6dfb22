"""The page in a real browser, beside a running site."""

import itertools
import re

import pytest
from browsers import PHONE, browser_page
from playwright.sync_api import expect
from scenes import scene, write_site, write_video
from servers import free_port, needs_chromium
from sessions import events, running, summary, wait_until

HOSTILE = "<img src=x onerror=alert(1)>"


def boxed(count, seed):
    frames = scene(("calm", count), seed=seed)
    for frame in frames:
        frame[26:60, 40:60] = (30, 200, 90)
    return frames


@pytest.mark.long
@needs_chromium
def test_an_alarm_arrives_and_both_lessons_take_hold(yard):
    (yard / "door").mkdir()
    site = write_site(yard, {HOSTILE: "door"}, ["unknown"], adapt="off", offline_after="1h", remember="off")
    run, port, numbers, counts = yard / "run", free_port(), itertools.count(10), []

    def record(frames):
        """Each event has calm after it, and is waited for."""
        counts.append(len(frames) + 70)
        number = next(numbers)
        write_video(yard / "next.mkv", frames + scene(("calm", 70), seed=number)).rename(yard / f"door/{number}.mkv")
        # The last few frames of the newest file wait for a later one.
        wait_until(lambda: summary(run)["streams"][HOSTILE]["observations"] > sum(counts) - 20, process)

    def alarms():
        return [(each["change"], each.get("seen") == "covered") for each in events(run, "alarm")]

    with (
        running("detect", site, "--out", run, "--follow", "--serve", "--listen", port) as process,
        browser_page(PHONE) as page,
    ):
        loads = []
        page.on("load", loads.append)
        wait_until(lambda: (run / "summary.json").exists(), process)
        page.goto(f"http://127.0.0.1:{port}/")
        record([])
        expect(page.locator("h1")).to_have_text("All quiet")
        expect(page.locator(".tile h3")).to_have_text(HOSTILE)

        record(scene(("van", 50), seed=1))
        van = page.locator(".card", has_text="1. ")
        expect(van.locator("img")).to_have_count(4)
        # What is being typed outlasts the page's updates, even one that adds an alarm above it.
        van.get_by_label("The change's name").fill(f"van {HOSTILE}")
        record(boxed(50, seed=2))
        box = page.locator(".card", has_text="2. ")
        expect(box.locator("img")).to_have_count(4)
        page.keyboard.press("Enter")
        box.get_by_role("button", name="This is normal").click()
        expect(page.locator(".lesson")).to_have_text([re.compile("in use")] * 2)
        expect(page.locator("#promise")).to_contain_text("1 false alarm so far")

        record(boxed(50, seed=3))
        record(scene(("van", 40), seed=4))
        record(boxed(30, seed=5) + scene(("covered", 30)))
        assert [change for change, _ in alarms()[2:]] == [f"van {HOSTILE}", "unknown"] and alarms()[3][1]
        assert events(run, "alarm")[3]["onset_index"] >= sum(counts[:-1]) + 28

        box.get_by_role("button", name="Undo").click()
        wait_until(lambda: len(summary(run)["streams"][HOSTILE]["lessons"]) == 1, process)
        record(boxed(30, seed=6))
        expect(page.locator(".card")).to_have_count(5)
        assert alarms()[4][0] == "unknown" and page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        assert page.evaluate("document.querySelector('.tile img').naturalWidth") == 64
        process.kill()
        expect(page.locator("#lost")).to_be_visible()
    assert len(loads) == 1
