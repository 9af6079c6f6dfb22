"""URLs with ${VARIABLES}. Only the masked form of an address is ever shown or stored."""

import os
import re
from urllib.parse import quote

from scusum.errors import ScusumError

_VARIABLE = re.compile(r"\$\{(\w+)\}")
_WEBCAM = re.compile(r"webcam:(.+)|(/dev/video\d+)")
BROKER_SCHEMES = ("mqtt", "mqtts")
SOURCE_SCHEMES = ("rtsp", "rtsps", "http", "https", *BROKER_SCHEMES)


def is_live(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]*://", path) or _VARIABLE.fullmatch(path) or _WEBCAM.fullmatch(path))


def webcam_of(address: str) -> str | None:
    return (match[1] or match[2]) if (match := _WEBCAM.fullmatch(address)) else None


def with_variables(template: str) -> str:
    def value(match: re.Match[str]) -> str:
        if match[1] not in os.environ:
            raise ScusumError(f"the environment variable {match[1]} is not set, and a URL needs it. Export it.")
        # In a user name or password, characters such as @ and / must be escaped. A later @ is no sign of either.
        before, after = template[: match.start()], template[match.end() :]
        in_credentials = before and not re.search("[/?]", before.rpartition("://")[2]) and re.match("[^/?]*@", after)
        return quote(os.environ[match[1]], safe=":") if in_credentials else os.environ[match[1]]

    return _VARIABLE.sub(value, template)


def expand(template: str, schemes: tuple[str, ...] = SOURCE_SCHEMES) -> str:
    address = with_variables(template)
    scheme, _, rest = address.partition("://")
    if not webcam_of(address) and (scheme.lower() not in schemes or not rest):
        raise ScusumError(
            f"{template} is not a URL that can be used here. It must start with {'://, '.join(schemes)}://"
        )
    return f"{scheme.lower()}://{rest}" if rest else address


def is_broker(path: str) -> bool:
    """Whether it names MQTT topics. Of a variable that is the whole address, only its value can say."""
    whole = _VARIABLE.fullmatch(path)
    return (os.environ.get(whole[1], "") if whole else path).lower().startswith(("mqtt://", "mqtts://"))
