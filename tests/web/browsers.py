"""A page in Chromium that can reach only this machine."""

import contextlib

from playwright.sync_api import expect, sync_playwright
from servers import CHROMIUM

FLAGS = ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]
DESKTOP, PHONE = {"width": 1100, "height": 900}, {"width": 390, "height": 800}


@contextlib.contextmanager
def browser_page(viewport, **options):
    """A script's error or a dialog fails the test."""
    expect.set_options(timeout=90_000)
    with sync_playwright() as driver:
        browser, troubles = driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS), []
        page = browser.new_page(viewport=viewport, **options)
        page.on("dialog", lambda dialog: troubles.append(dialog.message) or dialog.dismiss())
        page.on("pageerror", lambda error: troubles.append(error))
        yield page
    assert troubles == []


def button(within, name):
    return within.get_by_role("button", name=name)


def call(card, name):
    card.get_by_label("The change's name").fill(name)
    button(card, "Call it this").click()
