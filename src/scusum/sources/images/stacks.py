"""Several pictures in one image file: the pages of a TIFF, or an animated PNG or WebP."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

import numpy as np
from PIL import Image

from scusum.sources.images import tiff
from scusum.sources.images.decoding import TOO_LARGE, UNREADABLE, Decoded, by_pillow, load_page
from scusum.sources.preprocessing import MOST_PIXELS
from scusum.sources.recording import TIME_TOLERANCE, End, Fault, Frame, FramePicker, Recording

_Shown = tuple[Callable[[], Decoded | str], float]
"""What loads a picture, and the seconds for which it is shown, if the file states them."""


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(2048)


def is_stack(path: Path, head: bytes | None = None) -> bool:
    with suppress(*UNREADABLE):
        head = _head(path) if head is None else head
        if head.startswith(tiff.STARTS):
            first, second = itertools.islice(tiff.pages(path), 2)
            # A smaller second page is a thumbnail.
            return first.size == second.size
        if (head[1:4] == b"PNG" and b"acTL" in head) or (head[8:12] == b"WEBP" and b"ANIM" in head):
            with Image.open(path) as image:
                image.seek(1)
                return True
    return False


def _current(image: Image.Image) -> Decoded | str:
    return TOO_LARGE if image.width * image.height > MOST_PIXELS else by_pillow(image)


def _animation(path: Path) -> Iterator[_Shown]:
    with Image.open(path) as image:
        for number in itertools.count():
            try:
                image.seek(number)
            except EOFError:
                return
            if image.format == "WEBP":
                image.load()
            yield partial(_current, image), image.info.get("duration", 0) / 1000


def _pages(path: Path) -> Iterator[_Shown]:
    """They have no times, and each is then one observation, as stills are."""

    def load(number: int, page: tiff.Page) -> Decoded | str:
        # Stored models have seen ordinary pages as Pillow decodes them.
        if image and page.suits_pillow and not (page.measured and page.bits > 8 and page.suits_opencv):
            with suppress(*UNREADABLE):
                image.seek(number)
                return TOO_LARGE if page.size[0] * page.size[1] > MOST_PIXELS else by_pillow(image, page)
        return load_page(path, page, number)

    with ExitStack() as opened:
        image = None
        with suppress(*UNREADABLE):
            image = opened.enter_context(Image.open(path))
        for number, page in enumerate(tiff.pages(path)):
            yield partial(load, number, page), 0.0


def _period(stated: float, recording: Recording, fps: float | None) -> float:
    return (not recording.rate and stated) or 1 / (recording.rate or fps or 1.0)


def stack_length(recording: Recording, fps: float | None) -> tuple[int, float]:
    """Its pictures, and the seconds of the first."""
    with suppress(*UNREADABLE):
        if _head(path := recording.paths[0]).startswith(tiff.STARTS):
            return sum(1 for _ in tiff.pages(path)), _period(0, recording, fps)
        with Image.open(path) as image:
            return getattr(image, "n_frames", 1), _period(next(_animation(path))[1], recording, fps)
    return 0, 1.0


def read_stack(recording: Recording, sampler: FramePicker) -> Iterator[Frame | Fault | End]:
    path, file, time, end = recording.paths[0], str(recording.paths[0]), 0.0, recording.end or np.inf
    try:
        for load, stated in _pages(path) if _head(path).startswith(tiff.STARTS) else _animation(path):
            if time >= end - TIME_TOLERANCE:
                break
            if time >= recording.start - TIME_TOLERANCE and sampler.takes(time):
                picture = load()
                yield Fault(time, picture, file, True) if isinstance(picture, str) else Frame(time, picture, file)
            time += _period(stated, recording, sampler.fps)
    except UNREADABLE:
        yield Fault(max(time, recording.start), "the file is damaged or cut short", file)
    else:
        if time <= recording.start:
            yield Fault(recording.start, f"has no pictures from {recording.start:g} s on", file)
    yield End(min(time, end))
