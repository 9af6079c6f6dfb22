"""What a kind of evidence is given, and what it must provide."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple, Protocol, TypeVar

import numpy as np

from scusum.detection.increments.normal import Excursion
from scusum.detection.naming import Signature
from scusum.readings import READING, Measures, Pass, Scored

UNKNOWN = "unknown"
# Findings that decide what may be taken as the new normal.
COVERED, BLURRED, MOVED, STUCK = "covered", "out of focus", "moved", "stuck"
TAMPERED = (COVERED, BLURRED, MOVED)
# What the places of a picture see.
APPEARED, STAYED = "something new", "something left or taken"
FAST, WRONG_WAY, MOTION = "fast motion", "wrong-way motion", "unusual motion"
WHOLE = "the whole picture"
Box = tuple[float, float, float, float]
"""Left, top, right and bottom, as fractions of the picture."""
Source = TypeVar("Source")
Method = Literal["robust", "paper"]
Multipliers = float | Mapping[str, float] | None
"""The paper's λ as the user gives it: for every named change, or for some by their names."""
Part = Literal["sample", "holdout", "seen"]
"""Of a regime's footage: a little of the held-out part, all of it, or what the network was trained on."""
NORMAL_PARTS: tuple[Part, ...] = ("seen", "holdout")


@dataclass(frozen=True)
class RegimeFacts:
    sigmas: Sequence[float]
    """The noise levels to choose from. The first serves `unknown`."""
    motion_sigmas: Sequence[float] = ()
    """Likewise for the motion network, if there is one."""
    view: Literal["frame", "motion"] | None = None
    """None unless the observations are pictures."""
    sensors: Sequence[str] = ()
    """The name of each value, if the observations are rows."""
    every_sign: bool = False
    """Also the error of the whole observation, which our own networks do without. A user's model may know more."""


class Reader(Protocol):
    """Runs score models over footage, for the calibration. Everything comes in time order."""

    def facts(self, regime: str) -> RegimeFacts: ...

    def is_brief(self, regime: str) -> bool:
        """Whether its footage shows one occurrence of an event, and not its variety."""

    def read(self, scored: Pass, footage: str, part: Part) -> np.ndarray:
        """The readings of one pass over a regime's footage."""

    def rows(self, footage: str, part: Part) -> Scored:
        """The rows that those readings are of, with their past."""

    def times(self, footage: str, part: Part) -> list[np.ndarray]:
        """The seconds of those observations, for each unbroken stretch of them. They are NaN if it has no clock."""

    def dates(self, footage: str) -> tuple[np.ndarray, bool]:
        """Of a table's rows in all the NORMAL_PARTS, in seconds since 1970 or NaN; and whether they have a zone."""

    def locate(self, footage: str, part: Part, place: int) -> str:
        """The file and time of one of those observations, in words."""


@dataclass(frozen=True)
class Problem:
    """What a stream's candidates are calibrated from."""

    normal: str
    changes: Sequence[str]
    reader: Reader
    method: Method
    threshold: float
    warnings: list[str] = field(default_factory=list)
    """For the candidates to add to."""
    first_sources: Sequence[object] = ()
    """In a refresh, the sources of signs as they were fitted on the normal footage."""
    multipliers: Multipliers = None
    quiet_sources: Sequence[object] = ()
    """In a refresh on a quiet sample, those that found it so."""

    def given_multiplier(self, change: str) -> float | None:
        return self.multipliers.get(change) if isinstance(self.multipliers, Mapping) else self.multipliers

    def first_source(self, kind: type[Source]) -> Source | None:
        return next((each for each in self.first_sources if type(each) is kind), None)

    def normal_parts(self, scored: Pass) -> list[np.ndarray]:
        """The readings of the normal training footage, and then of the held-out footage."""
        return [self.reader.read(scored, self.normal, part) for part in NORMAL_PARTS]

    def on_normal(self, scored: Pass) -> np.ndarray:
        """Those as one array, without the fields of places."""
        return np.concatenate([each[list(READING.names or ())].astype(READING) for each in self.normal_parts(scored)])

    def field_on_normal(self, scored: Pass, name: str) -> np.ndarray:
        return np.concatenate([each[name] for each in self.normal_parts(scored)])

    def warn_of(self, excursion: Excursion, seen: int, change: str) -> None:
        """`seen` observations of the series that the excursion is in are training footage."""
        part, place = ("seen", excursion.start) if excursion.start < seen else ("holdout", excursion.start - seen)
        self.warnings.append(
            f"One stretch of '{self.normal}' makes '{change}' much slower, or blind to what looks like it: "
            f"about {excursion.stop - excursion.start:,} observations, from "
            f"{self.reader.locate(self.normal, part, place)}. "  # type: ignore[arg-type]
            "If it is not normal, leave it out with start and end."
        )


class Finding(NamedTuple):
    """What was seen, in plain words."""

    seen: str
    where: str | None = None
    sensors: tuple[str, ...] | None = None
    box: Box | None = None

    @property
    def is_tampering(self) -> bool:
        """Beyond doubt, which a covered part is not: a large, plain thing looks the same."""
        return self.seen in TAMPERED and self.where == WHOLE


class InPlaces(NamedTuple):
    """What `unknown` finds in each place of a picture, or of each of a batch."""

    levels: np.ndarray
    """For each sign that has places, in deviations above the normal mean of its highest place."""
    look: np.ndarray


class Assessed(NamedTuple):
    """A batch of observations, for one candidate."""

    evidence: np.ndarray
    increments: np.ndarray
    """Shape (observations, the candidate's statistics)."""
    fits: np.ndarray
    """Whether the change's own model fits."""
    clues: np.ndarray | None = None
    """A row for each observation, which `describe` can put into words."""
    levels: np.ndarray | None = None
    """Shape (observations, signs), in deviations above the normal mean."""
    persistence: np.ndarray | None = None
    """Like the increments at full speed, but for whether a change still lasts, which takes less than to show it."""
    places: InPlaces | None = None
    rows: np.ndarray | None = None
    """Of a table whose peaks are watched, as `PeakLevels` standardises them."""


class Assessment(NamedTuple):
    """One observation, for each of a stream's candidates."""

    evidence: list[float]
    increments: Sequence[float | np.ndarray]
    """An array for a candidate with several statistics."""
    fits: list[float]
    clues: np.ndarray | None = None
    levels: np.ndarray | None = None
    persistence: np.ndarray | None = None
    """These two run through the signs of all the candidates."""
    scores: Sequence[list[float]] = ()
    """The normal regime's Hyvärinen score, and after it that of a named change."""
    called: str | None = None
    """The name that the user has taught for what it shows."""
    excused: bool = False
    """Whether it counts as normal only because the user has taught that."""
    places: InPlaces | None = None
    row: np.ndarray | None = None


@dataclass(frozen=True)
class Histogram:
    edges: list[float]
    counts: list[int]

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        counts, edges = np.histogram(values, bins=48)
        return cls(edges.tolist(), counts.tolist())

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the deviation."""
        middles = np.convolve(self.edges, [0.5, 0.5], "valid")
        mean = float(np.average(middles, weights=self.counts))
        return mean, float(np.average((middles - mean) ** 2, weights=self.counts) ** 0.5 + np.ptp(middles) / 200)


class Candidate(Protocol):
    """One change that a stream may undergo, with its calibrated evidence."""

    @property
    def change(self) -> str: ...

    @property
    def summary(self) -> "CandidateSummary": ...

    @property
    def signature(self) -> Signature | None:
        """Only where there are several named changes to tell apart."""

    @property
    def steps(self) -> np.ndarray:
        """For each of its statistics, the largest increment; infinite if there is no limit."""

    @property
    def centres(self) -> np.ndarray:
        """For each of its signs, the level above which it counts at full speed."""

    def passes(self, normal: str) -> dict[Pass, Measures]: ...

    def assess(self, normal: str, scored: Scored) -> Assessed: ...

    def describe(self, statistics: np.ndarray, clues: np.ndarray | None) -> Finding | None:
        """From its statistics as shares of the threshold, and the clues of the observation that crossed it."""

    def mapped(self, normal: str, finding: str | None) -> tuple[Pass, Pass | None]:
        """The pass whose error shows where an alarm's evidence lies, and any whose error is taken from it.

        Without a finding, they are also the passes whose Hyvärinen scores are reported.
        """


@dataclass(frozen=True)
class CandidateSummary:
    """What is shown of a candidate."""

    sigma: float
    multiplier: float
    normal_evidence: Histogram
    changed_evidence: Histogram | None = None
    separation: float | None = None
    drift: float | None = None
    """The mean increment after the change, where there is footage of it."""
    exponent: float = 1.0
    """The false-alarm bound holds with the threshold times this."""
