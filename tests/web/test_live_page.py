"""The page in a real browser, beside cameras that are covered, freeze, come back or are still being learned."""

import contextlib
import json
import re

import pytest
from browsers import DESKTOP, browser_page, button, call
from live_site import live_site
from playwright.sync_api import expect
from rtsp import needs_rtsp, rtsp_server
from scenes import scene, write_site, write_video
from servers import free_port, needs_chromium
from sessions import scusum
from test_page import boxed

from scusum.runs.status import latest_picture
from scusum.site.schema import load_site


def opened(page, site, *command):
    """As soon as the address is printed."""
    site.start(*command, "--serve", "--listen", 0)
    assert page.goto(re.search(r"http://\S+", site.process.stdout.readline())[0]).ok


def shows_its_recording(tile):
    expect(tile).to_contain_text(re.compile("Recording .* of what is normal"))
    expect(tile.locator("progress")).to_have_attribute("value", re.compile(r"0\.0*[1-9]"))
    expect(tile.locator("img")).to_have_js_property("naturalWidth", 64)


@pytest.mark.long
@needs_chromium
@needs_rtsp
def test_an_operator_follows_a_camera_over_rtsp(yard):
    port, calm, van = free_port(), scene(("calm", 45), seed=7), scene(("van", 50), seed=8)
    with live_site(yard) as site, browser_page(DESKTOP) as page, contextlib.ExitStack() as server:

        def camera_restarts(frames):
            server.close()
            server.enter_context(rtsp_server(write_video(yard / "served.mkv", frames, g="1000", bf="0"), port))

        opened(page, site, "watch", site.url("first"), yard / "calm.mkv", "--out", yard / "watched")
        shows_its_recording(page.locator(".tile", has_not_text="calm"))
        expect(page.locator(".tile", has_text="calm").locator("img")).to_have_js_property("naturalWidth", 64)
        site.process.kill()

        door = {"source": f"rtsp://127.0.0.1:{port}/camera", "normal": "calm", "changes": ["unknown"]}
        site.write([], {"door": door, "new": {"source": site.url("new")}}, adapt="off")
        camera_restarts(calm[:10] + scene(("covered", 6)) + calm + calm[:1] * 600)
        opened(page, site, "detect", site.path, "--out", site.run)
        shows_its_recording(page.locator(".tile", has_text="new"))
        tile, card = page.locator(".tile", has_text="door"), page.locator(".card").first
        expect(card).to_contain_text(re.compile(r"1\. door.*covered.*it ended at", re.S))
        call(card, "a hand")
        expect(card).to_contain_text("Called a hand")
        expect(card.locator("h3")).to_contain_text(re.compile(": camera covered$"))
        button(card, "Undo").click()
        expect(tile).to_contain_text("offline: the picture is frozen")

        camera_restarts(calm[:5] + van * 12)
        expect(card).to_contain_text(re.compile(r"2\. door.*it goes on", re.S))
        assert site.story("door") == ["alarm", "cleared", "offline", "online", "alarm"]
        for act, name in (
            (lambda: call(card, "bread van"), "bread van"),
            (button(card, "Undo").click, "unknown"),
            (lambda: call(card, "post van"), "post van"),
        ):
            act()
            shown = re.compile(r"^[^(]*$") if name == "unknown" else f"{name} ("
            expect(tile).to_contain_text(shown)
            expect(card.locator("h3")).to_contain_text(shown)
            site.until(lambda name=name: [each["change"] for each in site.notified("renamed")][-1:] == [name])

        camera_restarts(calm + boxed(50, seed=9) * 12)
        expect(card).to_contain_text("3. door")
        button(card, "This is normal").click()
        expect(card).to_contain_text("Taught as normal")
        # Before the run can have given it any more.
        assert len(list(yard.glob("checkpoints/site.taught/*/footage.npz"))) == 4
        site.stop()
        assert [each["change"] for each in site.notified("cleared")] == ["unknown", "post van"]

    for said in ((site.run / "report.html").read_text(), scusum("teach", site.run).output):
        assert "post van (" in said and "bread van (" not in said
    site_file = write_site(yard, {"door": {"path": "quiet.mkv", "end": 2}}, ["unknown"], adapt="off")
    assert "missing or damaged" not in scusum("detect", site_file, "--out", site.run, "--overwrite").output
    assert "normal: in use" in scusum("teach", site.run).output


def test_training_tells_the_page_how_far_it_has_come(plant):
    from scusum.cli.train import run_training_within_command

    site = write_site(plant, {"a": "changing.csv"}, tables=True, training={"steps": 3})
    run_training_within_command(load_site(site), ["calm"], plant / "run")
    progress = json.loads(latest_picture(plant / "run", "a").with_suffix(".progress").read_text())
    assert (progress["doing"], progress["share"]) == ("Training its networks", 1)
