"""The values that become black and white, for pictures such as a thermal camera's that have no scale of their own."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from scusum.sources.images.stacks import is_stack, read_stack, stack_length
from scusum.sources.images.stills import image_rate, read_images
from scusum.sources.preprocessing import MeasuredPicture, Preprocessing, Scale
from scusum.sources.recording import Frame, FramePicker, Recording

SAMPLED_PICTURES = 64
# Of the normal range, left free at each end, so that what is hotter or colder than ever still looks so.
HEADROOM = 0.25


@dataclass
class _EveryNth(FramePicker):
    stride: int = 1
    seen: int = -1

    def takes(self, time: float) -> bool:
        self.seen += 1
        return self.seen % self.stride == 0


def _count(recording: Recording, fps: float | None) -> float:
    if recording.kind == "images":
        count, period = len(recording.paths), 1 / image_rate(recording, fps)
    else:
        count, period = stack_length(recording, fps)
    return min(count, (recording.end or math.inf) / period) - recording.start / period


def _sample(recordings: Sequence[Recording], fps: float | None) -> Iterator[object]:
    some = recordings[:: math.ceil(len(recordings) / SAMPLED_PICTURES)]
    for recording in (each for each in some if each.kind == "images" or is_stack(each.paths[0])):
        picker = _EveryNth(fps, stride=max(math.ceil(_count(recording, fps) * len(some) / SAMPLED_PICTURES), 1))
        items = (read_images if recording.kind == "images" else read_stack)(recording, picker)
        yield from (item.content for item in items if isinstance(item, Frame))


def is_measured(recordings: Sequence[Recording], fps: float | None) -> bool:
    """The first picture decides."""
    return isinstance(next(_sample(recordings, fps), None), MeasuredPicture)


def scale_of(recordings: Sequence[Recording], preprocessing: Preprocessing) -> Scale | None:
    """From pictures all over this footage, within the crop and outside the masks. None for ordinary pictures."""
    if not is_measured(recordings, preprocessing.fps):
        return None
    pictures = (each for each in _sample(recordings, preprocessing.fps) if isinstance(each, MeasuredPicture))
    ends = list(itertools.chain.from_iterable(each.range(preprocessing) or () for each in pictures))
    low, high = min(ends, default=0.0), max(ends, default=0.0)
    margin = HEADROOM * (high - low) or 1.0
    # Round numbers are easier to read, and do not move with a library's last bits.
    digits = 2 - math.floor(math.log10(margin))
    return round(low - margin, digits), round(high + margin, digits)
