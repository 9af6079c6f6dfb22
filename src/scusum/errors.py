"""The one error that users see, and the wording that its messages share."""

import difflib
import re
import shlex
from collections.abc import Iterable, Sequence

# Greedy up to the last @, because passwords hold @, / and spaces more often than URLs allow.
_USER_INFO = re.compile(r"(?<=://)[^\n]*@")
_QUERY = re.compile(r"(://[^\s?]*\?)\S+")
# Some recorders take the password in the path, as in /user=admin&password=x&channel=1.
_NAMED_SECRET = re.compile(r"(?i)((?:pass(?:word|wd)?|pwd|token|secret)=)[^\s&]+")


def redact(text: str) -> str:
    """Hide the credentials and queries of any URL in the text."""
    if "://" not in text:
        return text
    return _NAMED_SECRET.sub(r"\1***", _QUERY.sub(r"\1***", _USER_INFO.sub("***@", text)))


class ScusumError(Exception):
    """Bad input or usage. The message names the file or key, the cause and the remedy.

    Args:
        message: What to tell the user. Passwords and queries of any URL in it are hidden.

    Example:
        >>> print(scusum.ScusumError("rtsp://admin:secret@door.example/1: cannot connect."))
        rtsp://***@door.example/1: cannot connect.
    """

    def __init__(self, message: str) -> None:
        super().__init__(redact(message))


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or lists them when none is near."""
    options = list(choices)
    by_folded_name = {option.casefold(): option for option in options}
    if nearest := difflib.get_close_matches(word.casefold(), by_folded_name, n=1):
        return f"Did you mean '{by_folded_name[nearest[0]]}'?"
    return f"Choose from: {', '.join(options[:20])}{', ...' if len(options) > 20 else ''}."


def some(names: Sequence[str], most: int = 6) -> str:
    """The first few of a list that may be long."""
    return ", ".join(names[:most]) + f" and {len(names) - most:,} more" * (len(names) > most)


def command_line(*arguments: object) -> str:
    """A scusum command to copy into a shell, where a user's path stays one word."""
    return f"`{shlex.join(['scusum', *map(str, arguments)])}`"
