"""Tampered copies of real footage. They are made apart from the tamperings that `scusum calibrate` tries."""

from collections.abc import Callable, Sequence
from pathlib import Path

import av
import cv2
import numpy as np


def _covered(frame: np.ndarray) -> np.ndarray:
    return cv2.blur(frame, (31, 31)) // 12


def _partly_covered(frame: np.ndarray, moment: int) -> np.ndarray:
    """From each of the four sides in turn."""
    turned, cover = (np.rot90(each, moment).copy() for each in (frame, _covered(frame)))
    edge = round(0.4 * turned.shape[1])
    turned[:, :edge] = cover[:, :edge]
    return np.ascontiguousarray(np.rot90(turned, -moment))


def _warped(frame: np.ndarray, degrees: float, shift: float) -> np.ndarray:
    height, width = frame.shape[:2]
    matrix = cv2.getRotationMatrix2D((width / 2, height / 2), degrees, 1.0)
    matrix[0, 2] += shift * width
    return cv2.warpAffine(frame, matrix, (width, height), borderMode=cv2.BORDER_REFLECT)


def _misted(frame: np.ndarray) -> np.ndarray:
    return cv2.addWeighted(cv2.GaussianBlur(frame, (0, 0), frame.shape[1] / 128), 0.5, frame, 0, 90)


TAMPERINGS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "covered": lambda frame, _: _covered(frame),
    "40% covered": _partly_covered,
    "turned 4°": lambda frame, moment: _warped(frame, 4 * (-1) ** moment, 0),
    "shifted 5%": lambda frame, moment: _warped(frame, 0, 0.05 * (-1) ** moment),
    "defocused": lambda frame, _: cv2.GaussianBlur(frame, (0, 0), 1.5 * frame.shape[1] / 128),
    "misted": lambda frame, _: _misted(frame),
    # The control: what encoding again does by itself.
    "untouched": lambda frame, _: frame,
}


def tampered(frames: Sequence[np.ndarray], kind: str, moment: int, onset: int) -> list[np.ndarray]:
    return [*frames[:onset], *(TAMPERINGS[kind](frame, moment) for frame in frames[onset:])]


def creeping(frames: Sequence[np.ndarray], shift: float) -> list[np.ndarray]:
    """Shifted by this share of the width more with each frame."""
    return [_warped(frame, 0, shift * number) for number, frame in enumerate(frames)]


def write_clip(path: Path, frames: Sequence[np.ndarray]) -> None:
    """At one frame a second."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(partial := path.with_suffix(".partial")), "w", format="mp4") as writer:
        video = writer.add_stream("libx264", 1, {"crf": "18", "threads": "1", "preset": "veryfast"})
        video.codec_context.height, video.codec_context.width = frames[0].shape[:2]
        for pixels in frames:
            writer.mux(video.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        writer.mux(video.encode(None))
    partial.rename(path)
