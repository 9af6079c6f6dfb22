"""What shows an alarm: frames before, at the onset and at the alarm, where its evidence came from, and a clip."""

import io
import json
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import av
import cv2
import numpy as np

from scusum.detection.event import Event
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import FAST, MOTION, STAYED, UNKNOWN, WRONG_WAY
from scusum.readings import Pass
from scusum.runs.alarm_footage import packed_footage
from scusum.runs.folder import FOOTAGE
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer
from scusum.site.zone_map import in_view
from scusum.sources.feed import Source
from scusum.sources.observations import Cursor, Observation, stacked_past
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.previews import PICTURE_WIDTH, drawn, unpacked
from scusum.sources.reader import Preview, StreamReader
from scusum.sources.recording import Shown

MAPPED_OBSERVATIONS, FOOTAGE_OBSERVATIONS = 16, 96
Window = tuple[float, float]


def margin(rate: float | None) -> float:
    """Seconds shown on either side of a change: two, but neither too few observations nor too many."""
    return min(max(2.0, 8 / (rate or 1)), 60 / (rate or 1))


def pictured_windows(alarm: Event, rate: float | None) -> list[Window]:
    """Around the onset and the alarm."""
    onset, lead = alarm.onset_time or 0.0, margin(rate)
    if alarm.time - onset > 4 * lead:
        return [(onset - lead, onset + lead), (alarm.time - 2 * lead, alarm.time + lead)]
    return [(onset - lead, alarm.time + lead)]


def footage_window(alarm: Event, rate: float | None) -> Window:
    """What is kept to learn from, should the user teach with this alarm."""
    length = FOOTAGE_OBSERVATIONS / (rate or 1)
    start = max(alarm.onset_time or 0.0, alarm.time - length / 2)
    return start, start + length


def footage_file(observations: Sequence[Observation]) -> dict[str, bytes]:
    if not (distinct := [each for each in observations if each.values is not None]):
        return {}
    times, values = np.array([each.time for each in distinct]), np.stack([np.asarray(each.values) for each in distinct])
    return {FOOTAGE: packed_footage(times, values)}


def seen(shown: Shown | None, preprocessing: Preprocessing) -> bytes | dict[str, float] | None:
    """A row's values, or a picture as a JPEG."""
    if shown is None or preprocessing.columns is None:
        return None if shown is None else _jpeg(unpacked(drawn(shown)))
    values = zip(preprocessing.columns, drawn(shown).tolist(), strict=True)
    return {name: value for name, value in values if np.isfinite(value)}


def reread(
    source: Source, starts: Sequence[float], windows: Sequence[Window], preview: Preview | None = None
) -> list[Observation]:
    observations = []
    for first, last in windows:
        reader = None
        for recording, start, end in zip(source.recordings, starts, [*starts[1:], np.inf], strict=False):
            if max(first, start) < min(last, end):
                begin = max(first, start)
                reader = reader or StreamReader(source.preprocessing, Cursor(time=begin), preview)
                stop = min(recording.start + last - start, recording.end or np.inf)
                items = reader.read(replace(recording, start=recording.start + begin - start, end=stop))
                observations += [item for item in items if isinstance(item, Observation)]
    return observations


def evidence_map(
    observations: Sequence[Observation], alarm: Event, hypotheses: HypothesisSet, scorer: Scorer
) -> np.ndarray | None:
    """Each pixel's or column's share of the evidence up to the alarm.

    For a named change it is the difference of the two Hyvärinen scores, term by term; for an unknown one, how
    much the normal model's error has grown since before the onset.
    """
    onset = alarm.onset_time or 0.0
    scored = [each for each in observations if each.values is not None]
    during = [each for each in scored if onset - 1e-3 <= each.time <= alarm.time + 1e-3][-MAPPED_OBSERVATIONS:]
    before = [each for each in scored if each.time < onset - 1e-3][:MAPPED_OBSERVATIONS]
    if not during:
        return None
    # A name that was taught has no evidence of its own.
    change = next(each for each in (alarm.change, UNKNOWN, *hypotheses.changes) if each in hypotheses.changes)
    normal, changed = hypotheses.candidate(change).mapped(hypotheses.normal, alarm.seen)

    def errors(sample: Sequence[Observation], own: Pass) -> np.ndarray:
        values, keys = np.stack([np.asarray(each.values) for each in sample]), np.arange(len(sample))
        return scorer.error_map(
            values, noise_keys(alarm.stream, keys), own, stacked_past(sample) if own.motion else None
        )

    if changed:
        return errors(during, normal) - errors(during, changed)
    if alarm.box and alarm.seen in (STAYED, FAST, WRONG_WAY, MOTION):
        # No network had a part in these, but only the pixels' own change: since before the onset, or the last frame.
        shown = [*before, *during] if alarm.seen == STAYED else during[-3:]
        return np.asarray(np.square(np.asarray(shown[-1].values, np.float32) - np.asarray(shown[0].values)).sum(2))
    return errors(during, normal) - (errors(before, normal) if before else 0)


def _jpeg(picture: np.ndarray) -> bytes:
    return cv2.imencode(".jpg", picture[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 82])[1].tobytes()


def _overlay(picture: np.ndarray, shares: np.ndarray) -> np.ndarray:
    heat = cv2.resize(cv2.GaussianBlur(shares, (0, 0), 1.0), picture.shape[1::-1], interpolation=cv2.INTER_CUBIC)
    heat = np.clip(heat / max(float(np.quantile(heat, 0.998)), 1e-12), 0, 1)
    colours = cv2.applyColorMap((64 + 191 * heat).astype(np.uint8), cv2.COLORMAP_INFERNO)[..., ::-1]
    opacity = np.minimum(2 * heat, 0.9)[..., None]
    return (opacity * colours + (1 - opacity) * 0.55 * picture.mean(2, keepdims=True)).astype(np.uint8)


def _within_box(shares: np.ndarray, alarm: Event, preprocessing: Preprocessing) -> np.ndarray:
    """What goes on elsewhere, as in an ignored zone, is no evidence for an alarm in one place."""
    if alarm.box is None:
        return shares
    (left, top), (right, bottom) = (in_view(alarm.box, preprocessing.crop) * shares.shape[::-1]).round().astype(int)
    own = np.zeros_like(shares)
    own[top:bottom, left:right] = shares[top:bottom, left:right]
    return own


def _boxed(picture: np.ndarray, alarm: Event, preprocessing: Preprocessing) -> np.ndarray:
    """Red on white, which shows against any scene."""
    if alarm.box is None:
        return picture
    boxed, size = picture.copy(), np.array(picture.shape[1::-1])
    # Outside the box, or the line would hide a small thing.
    corners = in_view(alarm.box, preprocessing.crop) * size + [[-5], [5]]
    first, last = corners.clip(1, size - 2).round().astype(int).tolist()
    for colour, width in (((255, 255, 255), 3), ((230, 30, 40), 2)):
        cv2.rectangle(boxed, first, last, colour, width)
    return boxed


def _clip(pictures: Sequence[np.ndarray], rate: float | None) -> bytes:
    file = io.BytesIO()
    with av.open(file, "w", format="mp4") as container:
        codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
        stream = container.add_stream(
            codec, Fraction(max(rate or 5, 2)).limit_denominator(1001), {"preset": "veryfast"}
        )
        assert isinstance(stream, av.VideoStream)
        stream.codec_context.height, stream.codec_context.width = pictures[0].shape[:2]
        for picture in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))
        container.mux(stream.encode(None))
    return file.getvalue()


def draw_alarm(
    observations: Sequence[Observation],
    alarm: Event,
    hypotheses: HypothesisSet,
    scorer: Scorer,
    preprocessing: Preprocessing,
    rate: float | None,
) -> dict[str, bytes]:
    """File names and contents; fewer, or none, where the footage is no longer to be had."""
    onset, files = alarm.onset_time or 0.0, {}
    observations = [each for each in observations if onset - margin(rate) <= each.time <= alarm.time + margin(rate)]
    shares = evidence_map(observations, alarm, hypotheses, scorer)
    if shares is None:
        return {}
    if preprocessing.columns is not None:
        return {"columns.json": json.dumps(dict(zip(preprocessing.columns, shares.tolist(), strict=True))).encode()}

    pictures = [unpacked(np.asarray(each.picture)) for each in observations]
    rows, columns = pictures[-1].shape[:2]
    size = PICTURE_WIDTH, 2 * round(PICTURE_WIDTH * rows / columns / 2)
    pictures = [cv2.resize(each, size, interpolation=cv2.INTER_CUBIC) for each in pictures]
    times = np.array([each.time for each in observations])
    at_alarm = pictures[int(np.abs(times - alarm.time).argmin())]
    if times[0] < onset - 1e-3:
        files["before.jpg"] = _jpeg(pictures[0])
    if times[0] <= onset + 1e-3:
        files["onset.jpg"] = _jpeg(pictures[int(np.abs(times - onset).argmin())])
    np.save(array := io.BytesIO(), shares)
    heat = _overlay(at_alarm, _within_box(shares, alarm, preprocessing))
    for name, picture in (("alarm.jpg", at_alarm), ("heat.jpg", heat)):
        files[name] = _jpeg(_boxed(picture, alarm, preprocessing))
    begun = int((times < onset - 1e-3).sum())
    pictures[begun:] = [_boxed(each, alarm, preprocessing) for each in pictures[begun:]]
    return files | {"heat.npy": array.getvalue(), "clip.mp4": _clip(pictures, rate)}
