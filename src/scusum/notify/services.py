"""Chat, push and mail services, through Apprise."""

import copy
import logging
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import apprise
from apprise.plugins import url_to_dict
from apprise.utils.parse import parse_emails, parse_list

from scusum.errors import ScusumError
from scusum.notify.failures import Failure, NotDeliveredError, from_exception, from_status
from scusum.notify.target import TIMEOUT_SECONDS, Target
from scusum.notify.wording import message
from scusum.runs.events import Record
from scusum.storage import fingerprint

# Its log quotes URLs and servers' answers, either of which may hold a secret.
logging.getLogger("apprise").propagate = False
logging.getLogger("apprise").addHandler(logging.NullHandler())

_TYPES = {
    "alarm": "failure",
    "renamed": "failure",
    "cleared": "success",
    "online": "success",
    "present": "success",
    "settled": "info",
}
_TYPES |= dict.fromkeys(("added", "removed", "restarted"), "info")


def services_of(url: str, kinds: Sequence[str], pictures: bool, site: str) -> list["Service"]:
    """One for each of the URL's recipients, as if each had been given a URL of its own."""
    # With no limit of its own on a call, Apprise sends from the thread that calls it.
    asset = apprise.AppriseAsset(app_id="scusum", app_desc="scusum", async_mode=False, service_timeout=0)

    def plugin(settings: dict[str, Any]) -> Any:
        timeouts = {"cto": TIMEOUT_SECONDS, "rto": TIMEOUT_SECONDS}
        return apprise.Apprise.instantiate(timeouts | copy.deepcopy(settings), asset)

    if not (settings := url_to_dict(url)) or (whole := plugin(settings)) is None:
        raise ScusumError("is not a URL that Apprise knows, or lacks a part. Compare it with Apprise's page for it.")
    if len(whole) > 1 and isinstance(given := settings.get("targets"), list):
        # A plugin may split an item further, as that of mail does with ?to=a,b.
        for names in (given, parse_emails(given), parse_list(given)):
            parts = [plugin(settings | {"targets": [name]}) for name in dict.fromkeys(names)]
            # A plugin's length is its number of recipients, which the parts must add up to.
            if len(parts) == len(whole) and all(each is not None and len(each) == 1 for each in parts):
                return [Service(each, kinds, pictures, site) for each in parts]
    return [Service(whole, kinds, pictures, site)]


class Service(Target):
    for_people = True

    def __init__(self, plugin: Any, kinds: Sequence[str], pictures: bool, site: str) -> None:
        self.apprise = apprise.Apprise(plugin, asset=plugin.asset)
        self.service = self.title = str(plugin.service_name)
        self.checksum = fingerprint(plugin.url(privacy=True).partition("?")[0])[:4]
        self.kinds, self.site = kinds, site
        self.pictures = pictures and bool(plugin.attachment_support)
        # A plugin reports there each step that has arrived, such as the text before its picture.
        self.partly_taken, mark = False, plugin.mark_delivered

        def marked(*arguments: Any, **options: Any) -> None:
            self.partly_taken = True
            mark(*arguments, **options)

        plugin.mark_delivered = marked

    def _notify(self, title: str, text: str, kind: str, picture: Path | None = None) -> None:
        # A stream called @everyone is not to call everyone.
        title, text = (each.replace("@", "@\u200b") for each in (f"{self.site}: {title}", text))
        # As a URL, so that no character of a folder's name is taken for an option.
        attachment = picture and picture.absolute().as_uri()
        causes: list[NotDeliveredError] = []

        def logged(entry: Any, _: Any) -> None:
            """A plugin returns only False. It logs the status, or logs while it handles the exception."""
            if status := re.search(r"error=([345]\d\d)\b", entry.message):
                causes.append(from_status(int(status[1])))
            elif error := sys.exception():
                causes.append(from_exception(error))

        self.partly_taken = False
        options: dict[str, Any] = {"attach": attachment, "log_callback": logged, "log_level": logging.WARNING}
        if not self.apprise.notify(text, title, apprise.NotifyType(kind), apprise.NotifyFormat.TEXT, **options):
            if self.partly_taken:
                raise NotDeliveredError("it took only a part", Failure.UNSURE)
            raise causes[0] if causes else NotDeliveredError("it refused the message", Failure.REFUSED)

    def send(self, events: Sequence[Record], picture: Path | None) -> None:
        title, text = message(events)
        kinds = [_TYPES.get(each["event"], "warning") for each in events]
        self._notify(title, text, next(each for each in ("failure", "warning", kinds[0]) if each in kinds), picture)

    def send_test(self) -> None:
        self._notify("a test", "This is a test of scusum's messages. Nothing has happened.", "info")
