"""HLS with our certificate settings, which FFmpeg applies to a playlist but not to what the playlist names."""

from collections.abc import Generator
from typing import Any

import av
from av.container import InputContainer

from scusum.sources.video.hardware import open_with
from scusum.sources.video.opening import open_input

_PIECE_BYTES = 32768


class _Download:
    """One URL's bytes. A failure is noted and ends it, since PyAV would print an exception with the URL in it."""

    def __init__(self, url: str, options: dict[str, str], timeout: float, failures: list[av.FFmpegError]) -> None:
        self.pieces, self.rest = self._pieces(url, options, timeout, failures), b""

    @staticmethod
    def _pieces(
        url: str, options: dict[str, str], timeout: float, failures: list[av.FFmpegError]
    ) -> Generator[bytes, None, None]:
        options = options | {"raw_packet_size": str(_PIECE_BYTES)}
        try:
            with open_input(url, format="data", container_options=options, timeout=(timeout, timeout)) as container:
                yield from (bytes(packet) for packet in container.demux() if packet.size)
        except av.FFmpegError as error:
            failures[:] = [error]

    def read(self, size: int) -> bytes:
        piece = self.rest or next(self.pieces, b"")
        self.rest = piece[size:]
        return piece[:size]

    def close(self) -> None:
        self.pieces.close()


def open_playlist(address: str, options: dict[str, str], timeout: float, hardware: str | None) -> InputContainer:
    """The address must not redirect, or the names in the playlist would be looked for in the wrong place."""
    failures: list[av.FFmpegError] = []

    def download(url: str, _: int, own: dict[str, str]) -> Any:
        return _Download(url, own | options, timeout, failures)

    # Only FFmpeg's own connections can be kept open for the next segment.
    outer = options | {"http_persistent": "0", "http_multiple": "0"}
    try:
        return open_with(
            hardware, address, format="hls", io_open=download, container_options=outer, timeout=(timeout, timeout)
        )
    except av.FFmpegError as error:
        raise (failures[0] if failures else error) from None
