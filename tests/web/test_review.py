"""Reviewing a finished run in a real browser: the page, and the report. One session serves all of the steps."""

import json
import re

from browsers import DESKTOP, PHONE, browser_page, button, call
from playwright.sync_api import expect
from scenes import scene, write_site, write_video
from servers import needs_chromium
from sessions import detect, events, scusum, wait_until
from test_server import TOKEN, served

from scusum.web.view import Viewer

GATES = [f"gate {number}" for number in range(1, 9)]
SMALLEST_LABEL = """Math.min(...[...document.querySelectorAll('svg text')]
    .map(each => each.getBoundingClientRect().height).filter(Boolean))"""
BROKEN_WORDS = """[...document.querySelectorAll('header td, header td *')].flatMap(each => [...each.childNodes])
    .filter(node => node.nodeType === Node.TEXT_NODE).flatMap(node => [...node.data.matchAll(/\\S+/g)].filter(word => {
        const range = new Range();
        range.setStart(node, word.index);
        range.setEnd(node, word.index + word[0].length);
        return range.getClientRects().length > 1;
    }).map(word => word[0]))"""
FITS = "document.documentElement.scrollWidth <= innerWidth"


def card_of(page, number):
    return page.locator(f".card[id^=alarm-{number}-]")


def logging_in_keeps_the_link(page, address):
    page.goto(link := f"{address}?stream=yard#alarms-heading")
    for token in ("a wrong one", TOKEN):
        page.get_by_label("Token").fill(token)
        with page.expect_navigation():
            page.keyboard.press("Enter")
    assert page.url == link


def it_says_what_is_so(page, address):
    expect(card_of(page, 1)).to_contain_text(re.compile(r"it ended at 0:\d\d"))
    expect(card_of(page, 10)).to_contain_text("had not ended")
    page.set_viewport_size(PHONE)
    assert page.evaluate(SMALLEST_LABEL) >= 12 and page.evaluate(FITS)
    page.set_viewport_size(DESKTOP)
    for query, said in (("stream=nope", "no stream of this name"), ("find=nope", "No stream matches")):
        page.goto(f"{address}?{query}")
        expect(page.locator("#tiles")).to_have_text(re.compile(f"^[^.]*{said}.\\s*$"))
        expect(page.locator("#no-alarms")).to_contain_text("Other streams have had 10")
    page.goto(address)
    tile = page.locator(".tile.alarm").first
    tile.focus()
    assert tile.evaluate("each => getComputedStyle(each).outline") == "rgb(11, 92, 173) solid 3px"


def marks_and_names_count_only_while_they_hold(page, run):
    card, tile = card_of(page, 10), page.locator(".tile", has_text="yard")
    for name, why in (("van\u202e", "U+202E"), ("x" * 120, "has 120 characters")):
        call(card, name)
        expect(page.get_by_role("alert").first).to_contain_text(why)
    button(card, "This is normal").dblclick()
    expect(tile.locator(".chip")).to_have_text("stopped")
    expect(page.locator("#promise")).to_contain_text("1 false alarm so far")
    review = Viewer(run).view().review
    review.lessons.refuse(*review.taught, "it is too short.")
    expect(tile.locator(".chip")).to_have_text("alarm")
    expect(page.locator("#promise")).to_contain_text("0 false alarms so far")
    call(card, "bread van")
    expect(tile).to_contain_text("bread van (")
    assert scusum("teach", run, 1, "--call", "post van").exit_code == 0
    button(card_of(page, 6), "This is normal").click()


def undo_is_exact(page, run):
    rows = page.locator(".lesson")
    expect(rows).to_have_text([re.compile(rf"Alarm {number}, \w.* at 0:.*, the ") for number in (10, 10, 6, 1)])
    page.wait_for_function(
        "() => [...document.querySelectorAll('.lesson img')].filter(each => each.naturalWidth).length == 4"
    )
    row, before = rows.filter(has_text="bread van"), Viewer(run).view().review.taught
    button(row, "Undo").dblclick(delay=150)
    expect(row).to_contain_text("undone")
    expect(card_of(page, 10).locator("h3")).to_contain_text(re.compile(r": (something|camera|unusual|fast) [^(]*$"))
    expect(button(row, "Undo")).to_be_focused()
    assert len(Viewer(run).view().review.taught) == len(before) - 1
    button(row, "Redo").click()
    expect(card_of(page, 10).locator("h3")).to_contain_text("bread van (")
    assert Viewer(run).view().review.taught == before


def nothing_moves_as_alarms_arrive(page, run):
    def arrive(stream):
        count = len(alarms := events(run, "alarm"))
        with (run / "events.jsonl").open("a") as file:
            print(json.dumps(alarms[0] | {"stream": stream, "index": 1000 + count}), file=file)
        expect(page.get_by_role("alert").first).to_contain_text(f"Alarm {count + 1} on {stream}: ")

    # The last card and the last tile, which newer alarms would push off the page and along the grid.
    typed = card_of(page, 6).get_by_label("The change's name")
    for target, stream in (
        (button(card_of(page, 5), "This is normal"), "gate 1"),
        (page.locator(".tile", has_text="calm"), "calm"),
    ):
        typed.fill("half a na")
        target.hover()
        with page.expect_request(lambda request: request.url.count("hold=") == 2):
            before = target.bounding_box()
        arrive(stream)
        after = target.bounding_box()
        assert abs(after["x"] - before["x"]) + abs(after["y"] - before["y"]) <= 1
        expect(typed).to_be_focused()
    expect(typed).to_have_value("half a na")

    # A finger gives no warning, so the buttons in view stay where they are.
    page.context.new_cdp_session(page).send("Emulation.setTouchEmulationEnabled", {"enabled": True})
    page.set_viewport_size(PHONE)
    typed.blur()
    (target := button(card_of(page, 12), "This is normal")).evaluate("each => each.scrollIntoView({block: 'center'})")
    before = target.bounding_box()
    arrive("gate 2")
    assert abs(target.bounding_box()["y"] - before["y"]) <= 1


def the_report_has_every_alarm_whole(page, run):
    page.set_viewport_size(PHONE)
    page.goto((run / "report.html").as_uri())
    for number in range(1, 11):
        expect(page.locator(f"#alarm-{number}")).to_contain_text(re.compile(rf"^\s*{number}\. .*\.mkv at 0:\d\d", re.S))
    expect(page.locator("#alarm-1 h3")).to_contain_text("post van (")
    expect(page.locator("#alarm-6")).to_contain_text("Taught as normal")
    expect(page.locator("header")).to_contain_text(re.compile(r"10\. yard\s+bread van.*marked as normal", re.S))
    assert page.evaluate(BROKEN_WORDS) == [] and page.evaluate(FITS) and page.evaluate(SMALLEST_LABEL) >= 12


@needs_chromium
def test_an_operator_reviews_a_finished_run(yard):
    write_video(yard / "twice.mkv", scene(("calm", 10), ("van", 15), ("calm", 60), ("van", 15), seed=5))
    gates = {name: {"path": "changing.mkv", "start": 6, "end": 13} for name in GATES}
    sources = {"yard": "twice.mkv", "calm": {"path": "quiet.mkv", "end": 3}} | gates
    run = detect(write_site(yard, sources, ["unknown"], adapt="off", remember="off"))
    with served(run, TOKEN) as ask, browser_page(DESKTOP) as page:
        logging_in_keeps_the_link(page, address := f"http://127.0.0.1:{ask.args[0]}/")
        it_says_what_is_so(page, address)
        marks_and_names_count_only_while_they_hold(page, run)
        undo_is_exact(page, run)
        wait_until(lambda: "10. yard</a>\n<td>bread van" in (run / "report.html").read_text())
        nothing_moves_as_alarms_arrive(page, run)
        button(page, "Log out").click()
        page.goto(address)
        expect(page.get_by_label("Token")).to_be_visible()
        the_report_has_every_alarm_whole(page, run)
