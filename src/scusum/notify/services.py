"""Chat, push and mail services, through Apprise."""

import logging
from collections.abc import Sequence
from pathlib import Path

from scusum.errors import ScusumError
from scusum.notify.target import NotDeliveredError, Target
from scusum.notify.wording import headline, sentence, storm
from scusum.runs.events import Record

_TYPES = {"alarm": "failure", "renamed": "failure", "cleared": "success", "online": "success", "settled": "info"}


class Service(Target):
    for_people = True

    def __init__(self, url: str, kinds: Sequence[str], pictures: bool, site: str) -> None:
        import apprise

        # Its log quotes URLs and servers' answers, either of which may hold a secret.
        logging.getLogger("apprise").propagate = False
        logging.getLogger("apprise").addHandler(logging.NullHandler())
        self.apprise = apprise.Apprise(asset=apprise.AppriseAsset(app_id="scusum", app_desc="scusum", async_mode=False))
        if not self.apprise.add(url):
            raise ScusumError(
                "is not a URL that Apprise knows, or lacks a part. Compare it with Apprise's page for it."
            )
        self.service = self.title = str(self.apprise[0].service_name)
        self.kinds, self.site = kinds, site
        self.pictures = pictures and bool(self.apprise[0].attachment_support)

    def _notify(self, title: str, text: str, kind: str, picture: Path | None = None) -> None:
        import apprise

        # A stream called @everyone is not to call everyone.
        title, text = (each.replace("@", "@\u200b") for each in (f"{self.site}: {title}", text))
        # As a URL, so that no character of a folder's name is taken for an option.
        attachment = picture and picture.absolute().as_uri()
        if not self.apprise.notify(text, title, apprise.NotifyType(kind), apprise.NotifyFormat.TEXT, attach=attachment):
            raise NotDeliveredError("it did not answer, or refused the message")

    def send(self, events: Sequence[Record], picture: Path | None) -> None:
        title, text = storm(events) if len(events) > 1 else (headline(events[0]), sentence(events[0]))
        kinds = [_TYPES.get(each["event"], "warning") for each in events]
        self._notify(title, text, next(each for each in ("failure", "warning", kinds[0]) if each in kinds), picture)

    def send_test(self) -> None:
        self._notify("a test", "This is a test of scusum's messages. Nothing has happened.", "info")
