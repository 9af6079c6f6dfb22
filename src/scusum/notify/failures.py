"""What a failed attempt says about whether the recipient has the message."""

import http.client
import smtplib
import ssl
import traceback
from enum import Enum, auto


class Failure(Enum):
    DOWN = auto()
    """The recipient takes nothing at present."""
    REFUSED = auto()
    """It did not take this message, and may take another."""
    UNSURE = auto()
    """It may have taken the message."""
    FINAL = auto()
    """Trying again cannot help."""


class NotDeliveredError(Exception):
    """Its message is shown, so it holds no part of a URL."""

    def __init__(self, cause: str, failure: Failure = Failure.DOWN) -> None:
        super().__init__(cause)
        self.failure = failure


def from_status(status: int, client_error: Failure = Failure.REFUSED) -> NotDeliveredError:
    if status in (408, 429, 502, 503):
        failure = Failure.DOWN
    else:
        # A gateway that has timed out had passed the message on.
        failure = Failure.UNSURE if status == 504 else Failure.REFUSED if status >= 500 else client_error
    return NotDeliveredError(f"HTTP {status}", failure)


def from_exception(error: BaseException) -> NotDeliveredError:
    """A library's own error may quote the URL, so none of its text is kept."""
    chain = [error]
    while (earlier := chain[-1].__cause__ or chain[-1].__context__) and earlier not in chain:
        chain.append(earlier)
    if any(isinstance(each, ssl.SSLCertVerificationError) for each in chain):
        return NotDeliveredError("its certificate is not trusted")
    # A timeout has one type before and after the message has left. Only the place where it was raised tells which.
    places = {frame.f_code.co_name for each in chain for frame, _ in traceback.walk_tb(each.__traceback__)}
    if places & {"connect", "create_connection"}:
        return NotDeliveredError("no connection")
    lost = (TimeoutError, ConnectionError, ssl.SSLError, http.client.HTTPException, smtplib.SMTPServerDisconnected)
    if any(isinstance(each, lost) for each in chain):
        return NotDeliveredError("no answer", Failure.UNSURE)
    return NotDeliveredError(type(error).__name__, Failure.REFUSED)
