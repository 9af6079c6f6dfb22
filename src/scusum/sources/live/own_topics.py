"""The MQTT topics that scusum itself publishes, which must not come back to it as sensors."""

import re
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import unquote, urlsplit

from scusum.errors import ScusumError
from scusum.sources.live.address import with_variables
from scusum.storage import fingerprint

USUAL_BASE = "scusum"


def topic_name(name: str) -> str:
    """A name that a topic or an entity's id can hold. Distinct names stay distinct."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]
    return name if plain == name else f"{plain}_{fingerprint(name)[:6]}"


def own_topics(notified: Iterable[str] = (), streams: Iterable[str] = ()) -> re.Pattern[str]:
    """Those of any site under the usual base, and those of a site with these `notify` URLs and streams."""
    patterns, names = [f"{USUAL_BASE}/.*"], "|".join(map(topic_name, streams))
    for entry in notified:
        with suppress(ScusumError, ValueError):
            for url in re.findall(r"(?i)mqtts?://[^\s,]+", with_variables(entry)):
                base = re.escape(unquote(urlsplit(url).path).strip("/"))
                patterns += [f"{base}/(({names})/)?(availability|event)", f"{base}/({names})/(state|attributes)"]
    return re.compile("|".join(patterns))
