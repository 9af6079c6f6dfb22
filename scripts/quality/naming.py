"""Whether a taught name is given to the repeats of its event, and to nothing else."""

import itertools
import zlib
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import av
import numpy as np

from quality.case import Case, stream
from quality.pasting import FIRST_THINGS, OTHER_THINGS, Thing
from quality.tampering import TAMPERINGS, write_clip
from scusum import ScusumError
from scusum.adaptation.taught import LessonFit, Taught
from scusum.cli.train import run_training
from scusum.detection.event import Event
from scusum.detection.rule import StreamRule
from scusum.monitor.workers.assessor import Assessor
from scusum.planning.setup import Setup, build_scorers
from scusum.planning.stream_setup import saved_memory
from scusum.runs.alarm_footage import packed_footage
from scusum.runs.folder import FOOTAGE
from scusum.runs.lessons import RESULT, Lesson
from scusum.scores.device import choose_device
from scusum.scores.noise import noise_keys
from scusum.site.schema import load_site
from scusum.sources.discovery.recordings import discover
from scusum.sources.observations import Observation
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage
from scusum.storage import write_bytes
from scusum.training.presets import load_recipe

LEAD, SHOWN, TAUGHT = 4, 32, 64
"""Frames before an attempt's event, of that event, and of the event that is taught."""
ATTEMPTS, TAMPERED_ATTEMPTS = 10, 4
NOISY_COVER = "covered, with sensor noise"


@dataclass(frozen=True)
class Scene:
    normal: Any
    watched: Sequence[Path]
    """Footage that was not trained on. The attempts are spread over it, and the lesson is from its beginning."""
    stride: int
    """Frames for each observation."""
    things: Mapping[str, Thing]
    input: Mapping[str, Any]
    false_alarm_every: object
    first_frame: int = 0
    zoom: float = 1.0
    """Of the things, which must be large enough to raise alarms."""

    def frames(self) -> list[np.ndarray]:
        frames = []
        for path in self.watched:
            with av.open(str(path)) as container:
                own = itertools.islice(container.decode(video=0), self.first_frame, None, self.stride)
                frames += [each.to_ndarray(format="rgb24") for each in own]
        return frames


def scenes(data: Path) -> dict[str, Scene]:
    """The rule was chosen on the first two alone."""
    days = [str(data / f"room/day{day:02}/{hour}.mp4") for day in (0, 1, 2) for hour in (10, 12, 14)]
    hours = [data / f"room/day03/{hour}.mp4" for hour in (10, 12, 14)]
    room = Scene(days, hours, 5, FIRST_THINGS, {"fps": 1}, "8h", zoom=1.6)
    calm = [data / f"crowd/calm{number}.avi" for number in range(1, 7)]
    hall = {"footage": list(map(str, calm[:3])), "holdout": [str(calm[3])]}
    crowd = Scene(hall, calm[4:], 1, FIRST_THINGS, {"fps": "all", "crop": [0, 32 / 240, 1, 1]}, 1000)
    campus = data / "clips/cloud.mp4"
    return {
        "room": room,
        "crowd": crowd,
        "room-other": replace(room, things=OTHER_THINGS),
        "crowd-other": replace(crowd, things=OTHER_THINGS),
        "campus": Scene({"path": str(campus), "end": 36}, [campus], 1, OTHER_THINGS, {"fps": "all"}, 1000, 900),
    }


class Bench:
    """The product's own assessor and rule, started afresh for each attempt."""

    def __init__(self, name: str, scene: Scene, out: Path) -> None:
        self.scene, self.folder = scene, out / name
        settings = {
            "false_alarm_every": scene.false_alarm_every,
            "input": scene.input,
            "regimes": {"normal": scene.normal},
            "streams": {"camera": stream(str(scene.watched[0]))},
        }
        # Scenes of one camera share their model.
        run_training(site := load_site(Case("site", "", out / name.split("-")[0], settings).write_site({})), [])
        setup = Setup.load(site, print)
        self.calibration = setup.calibrate(afresh=False)
        self.setup = setup.ready(self.calibration)["camera"]
        scorers = build_scorers(self.setup.models, setup.scoring, choose_device(site.scoring.device))
        self.assessor = Assessor(self.setup.hypotheses, scorers["normal"])
        self.frames: list[np.ndarray] = []

    def clip(self, kind: str, attempt: int, attempts: int, length: int = SHOWN) -> list[Observation]:
        """Attempt 0 is the one to teach with."""
        if not (path := self.folder / f"clips/{kind}-{attempt}.mp4").exists():
            self.frames = self.frames or self.scene.frames()
            start = int((len(self.frames) - LEAD - length) * attempt / attempts)
            lead, own = self.frames[start : start + LEAD], self.frames[start + LEAD : start + LEAD + length]
            generator = np.random.default_rng([zlib.crc32(kind.encode()), attempt])
            if kind in self.scene.things:
                own = self.scene.things[kind].pasted(own, self.scene.zoom, generator)
            elif kind == NOISY_COVER:
                own = [generator.normal(8, 3, each.shape).clip(0).astype(np.uint8) for each in own]
            else:
                own = [TAMPERINGS[kind](each, attempt) for each in own]
            write_clip(path, lead + own)
        reader = StreamReader(replace(self.setup.normal.card.preprocessing, fps=None))
        return [each for each in reader.read_all(discover([Footage(str(path))])) if isinstance(each, Observation)]

    def events(self, clip: Sequence[Observation], assessor: Assessor) -> list[Event]:
        own, rule = [replace(each) for each in clip if each.values is not None], self.rule()
        rule.taught_looks = [*filter(None, (each.look for each, _ in assessor.lessons))]
        keys = noise_keys("camera", np.arange(len(own)))
        assessor.assess([(each, key, False) for each, key in zip(own, keys, strict=True)])
        events = [rule.update(each.index, each.time, each.assessment) for each in own]
        return [each for each in (*events, rule.release(own[-1].time)) if each and each.event != "cleared"]

    def rule(self) -> StreamRule:
        return StreamRule.calibrated("camera", self.calibration)

    def teach(self, name: str) -> Taught:
        clip, setup, site = self.clip(name, 0, 1, TAUGHT), self.setup, self.setup.site
        if not (alarms := self.events(clip, self.assessor)):
            raise ScusumError("it raised no alarm")
        lesson, folder = (
            Lesson("camera", name, name, alarms[0].time, "", seen=alarms[0].seen or ""),
            self.folder / "lessons" / name,
        )
        if not (taught := Taught.load(folder / RESULT, lesson, setup.origins)):
            own = [each for each in clip if each.values is not None and each.time >= alarms[0].onset_time]
            times, values = np.array([each.time for each in own]), np.stack([each.values for each in own])
            write_bytes(folder / FOOTAGE, packed_footage(times, values))
            memory, recipe = saved_memory(site, "normal", setup.normal), load_recipe(site.training, folder, False)
            settings = self.calibration.threshold, recipe, setup.scoring, site.scoring.device, None
            taught = LessonFit(
                lesson, folder, memory, setup.models, setup.hypotheses, setup.origins[0], *settings
            ).run()
            taught.save(folder / RESULT)
        return taught

    def attempts(self) -> Iterator[tuple[str, list[Observation]]]:
        tamperings = [*(each for each in TAMPERINGS if each != "untouched"), NOISY_COVER]
        for kinds, count in ((self.scene.things, ATTEMPTS), (tamperings, TAMPERED_ATTEMPTS)):
            for kind, attempt in itertools.product(kinds, range(count)):
                yield kind, self.clip(kind, attempt + 1, count)

    def measure(self) -> Counter[tuple[str, str]]:
        """Of the repeats, other events and tamperings: how many were made, raised an alarm, and carried the name."""
        counts, attempts = Counter[tuple[str, str]](), list(self.attempts())
        for name in self.scene.things:
            try:
                assessor = self.assessor.with_lessons([self.teach(name)])
            except ScusumError as error:
                print(f"{name} was not learned: {error}")
                assessor = self.assessor
            named = Counter[str]()
            for kind, clip in attempts:
                events = self.events(clip, assessor)
                group = "repeats" if kind == name else "other events" if kind in self.scene.things else "tampering"
                carried = any(each.change == name for each in events)
                counts.update({(group, "made"): 1, (group, "alarms"): bool(events), (group, "named"): carried})
                named[kind] += carried
            print(f"* called {name}: {dict(+named)}", flush=True)
        return counts
