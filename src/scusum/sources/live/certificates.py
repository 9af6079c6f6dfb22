"""Whether a certificate is checked, and against what. FFmpeg's own default changed with version 9."""

import ssl
from pathlib import Path

from scusum.errors import ScusumError

Verification = bool | Path
"""Not at all, against the system's authorities, or against those in a file."""
# OpenSSL's codes for a certificate that is out of date, and for one of another host.
_OUT_OF_DATE, _OTHER_HOST = (9, 10), (62, 64)


def authorities(verify: Verification) -> str | None:
    """The FFmpeg in PyAV's wheels looks for the system's file only where Red Hat keeps it, so Python is asked."""
    if isinstance(verify, Path):
        return str(verify)
    return ssl.get_default_verify_paths().cafile if verify else None


def ffmpeg_options(verify: Verification) -> dict[str, str]:
    file = authorities(verify)
    return {"tls_verify": str(int(bool(verify)))} | ({"ca_file": file} if file else {})


def tls_context(verify: Verification) -> ssl.SSLContext:
    """Python's equal of those options. Raises OSError for a file that holds no certificate."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    if not verify:
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
    elif file := authorities(verify):
        context.load_verify_locations(file)
    else:
        context.load_default_certs()
    return context


def broker_tls(authority: str | None) -> ssl.SSLContext:
    """An MQTT broker's certificate is always checked: against the file that its URL's `ca` names, or the system's."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if authority is None:
            context.load_default_certs()
        else:
            context.load_verify_locations(Path(authority).expanduser())
    except OSError:
        raise ScusumError("the file that ca names is no certificate that can be read. Check its path.") from None
    return context


def refusal_of_broker(error: BaseException | None) -> str | None:
    """If it was the certificate that failed, why and what to do."""
    if not isinstance(error, ssl.SSLCertVerificationError):
        return None
    if error.verify_code in _OUT_OF_DATE:
        return "its certificate is not valid at this date; renew it, or set this machine's clock"
    if error.verify_code in _OTHER_HOST:
        return "its certificate is for another host; write the name that it is for in the URL"
    return "its certificate's authority is unknown; add ?ca=FILE to the URL, with that authority's certificate"
