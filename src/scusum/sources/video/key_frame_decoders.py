"""Decoding a key frame by itself, with decoders that all streams of one kind share.

A shared decoder stays in the processor's cache, and can be set up for key frames alone.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import cast

import av

from scusum.sources.preprocessing import MOST_PIXELS

SHARED_CODECS = ("h264", "hevc")
# From this size on, the edges of blocks average out in an observation. Smoothing them is up to a quarter of the work,
# and nothing is predicted from these frames, so no error builds up.
UNSMOOTHED_PIXELS = 640 * 360


@dataclass(frozen=True)
class KeyFrameKind:
    codec: str
    extradata: bytes | None
    pixels: int

    def decode(self, key: av.Packet) -> av.VideoFrame | None:
        """None if it is damaged."""
        free = _free_decoders(self)
        try:
            decoder = free.pop()
        except IndexError:
            decoder = self._new_decoder()
        try:
            frames = decoder.decode(key) + decoder.decode(None)
        except av.FFmpegError:
            return None
        # One that was given other parameters would spoil the next camera's frames.
        if decoder.width * decoder.height == self.pixels:
            decoder.flush_buffers()
            free.append(decoder)
        return frames[0] if frames and not frames[0].is_corrupt else None

    def _new_decoder(self) -> av.VideoCodecContext:
        decoder = cast(av.VideoCodecContext, av.CodecContext.create(self.codec, "r"))
        decoder.extradata, decoder.thread_count = self.extradata, 1
        smoothing = "all" if self.pixels >= UNSMOOTHED_PIXELS else "default"
        decoder.options = {"max_pixels": str(MOST_PIXELS), "err_detect": "explode", "skip_loop_filter": smoothing}
        return decoder


@lru_cache(64)
def _free_decoders(kind: KeyFrameKind) -> list[av.VideoCodecContext]:
    return []
