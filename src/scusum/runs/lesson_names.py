"""Which names a user may give to a change. They are shown among other text, so all of a name must be visible."""

import re
import unicodedata

from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError

LONGEST_NAME = 100
_UNSEEN_CATEGORIES = ("Cc", "Cf", "Cs", "Zl", "Zp")
# Joiners and variation selectors are part of the spelling of some scripts and of emoji, and do nothing in ASCII.
_MODIFIERS = "\u200c\u200d\u180b-\u180f\ufe00-\ufe0f\U000e0100-\U000e01ef"
_SPELLING = re.compile(f"(?<=[^\0-\x7f{_MODIFIERS}])[{_MODIFIERS}]{{1,2}}|\ufe0f(?=\u20e3)")
# Unicode counts these as letters, marks or symbols, though they draw nothing.
_BLANK = re.compile(f"[{_MODIFIERS}\u034f\u115f\u1160\u17b4\u17b5\u2800\u3164\uffa0]")


def checked_name(name: str, example: str = "delivery van") -> str:
    name = unicodedata.normalize("NFC", name.strip())
    for each in _SPELLING.sub("", name):
        if unicodedata.category(each) in _UNSEEN_CATEGORIES or _BLANK.match(each):
            raise ScusumError(
                f"the name holds U+{ord(each):04X}, which is invisible, breaks the line or changes its direction. "
                "Type the name without it."
            )
    name = " ".join(name.split())
    if all(unicodedata.category(each)[0] in "MZ" for each in name):
        raise ScusumError(f"the name is empty. Give a few words, such as '{example}'.")
    if len(name) > LONGEST_NAME:
        raise ScusumError(f"the name has {len(name)} characters. Shorten it to {LONGEST_NAME}.")
    if name.casefold() == UNKNOWN:
        raise ScusumError(f"'{UNKNOWN}' is the name for changes that have none. Choose another.")
    return name
