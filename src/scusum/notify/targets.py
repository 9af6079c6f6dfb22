"""The targets that a site file names."""

from scusum.errors import ScusumError
from scusum.notify.target import KINDS, Target
from scusum.notify.webhook import Webhook
from scusum.site.schema import Notify, Site
from scusum.sources.live.address import with_variables


def _target(entry: Notify, site: str) -> Target:
    from scusum.notify.mqtt import Broker
    from scusum.notify.services import Service

    url, kinds = with_variables(entry.url).strip(), [kind for topic in entry.events for kind in KINDS[topic]]
    return (Broker if url.lower().startswith(("mqtt://", "mqtts://")) else Service)(url, kinds, entry.pictures, site)


def targets_of(site: Site) -> list[Target]:
    targets: list[Target] = []
    name = site.path.parent.name if site.path.stem == "site" else site.path.stem
    key = "webhook"
    try:
        targets += [Webhook(site.webhook)] if site.webhook else []
        for number, entry in enumerate(site.notify, 1):
            key = f"notify, entry {number}"
            targets.append(_target(entry, name or "scusum"))
    except ScusumError as error:
        raise ScusumError(f"{site.path}: {key}: {error}") from None
    return targets
