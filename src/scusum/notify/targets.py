"""The targets that a site file names."""

from scusum.errors import ScusumError
from scusum.notify.target import KINDS, Target
from scusum.notify.webhook import Webhook
from scusum.site.schema import Notify, Site
from scusum.sources.live.address import with_variables


def _recipients(entry: Notify, site: str) -> list[Target]:
    from apprise.utils.parse import parse_urls

    from scusum.notify.mqtt import Broker
    from scusum.notify.services import services_of

    text, kinds = with_variables(entry.url).strip(), [kind for topic in entry.events for kind in KINDS[topic]]
    recipients: list[Target] = []
    for url in parse_urls(text) or [text]:
        if url.lower().startswith(("mqtt://", "mqtts://")):
            recipients.append(Broker(url, kinds, entry.pictures, site))
        else:
            recipients += services_of(url, kinds, entry.pictures, site)
    return recipients


def targets_of(site: Site) -> list[Target]:
    targets: list[Target] = []
    name = site.path.parent.name if site.path.stem == "site" else site.path.stem
    key = "webhook"
    try:
        targets += [Webhook(site.webhook)] if site.webhook else []
        for number, entry in enumerate(site.notify, 1):
            key = f"notify, entry {number}"
            recipients = _recipients(entry, name or "scusum")
            for place, recipient in enumerate(recipients, 1):
                recipient.first_of_entry = place == 1
                if len(recipients) > 1:
                    recipient.title += f" (entry {number}, recipient {place})"
                elif len(site.notify) > 1:
                    recipient.title += f" (entry {number})"
            targets += recipients
    except ScusumError as error:
        raise ScusumError(f"{site.path}: {key}: {error}") from None
    return targets
