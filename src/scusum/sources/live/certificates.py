"""Whether a camera's certificate is checked, and against what. FFmpeg's own default changed with version 9."""

import ssl
from pathlib import Path

Verification = bool | Path
"""Not at all, against the system's authorities, or against those in a file."""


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
