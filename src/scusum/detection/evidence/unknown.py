"""The evidence for a change that has no footage: several signs that something is not as it was."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self, get_args

import numpy as np

from scusum.detection.evidence.interface import (
    COVERED,
    MOTION,
    UNKNOWN,
    Assessed,
    CandidateSummary,
    Finding,
    Histogram,
    InPlaces,
    Problem,
)
from scusum.detection.evidence.peak_levels import PeakLevels
from scusum.detection.evidence.signs.cell_structure import CellStructure
from scusum.detection.evidence.signs.commotion import Commotion
from scusum.detection.evidence.signs.local_speed import LocalSpeed
from scusum.detection.evidence.signs.misfit import Misfit
from scusum.detection.evidence.signs.motion import Motion
from scusum.detection.evidence.signs.novel_places import NovelPlaces
from scusum.detection.evidence.signs.optics import Optics
from scusum.detection.evidence.signs.placed import PlacedSign
from scusum.detection.evidence.signs.sensors import Sensors
from scusum.detection.evidence.signs.structure import Structure
from scusum.detection.evidence.signs.stuck import Stuck
from scusum.detection.evidence.signs.wide_error import WideError
from scusum.detection.evidence.signs.wrong_way import WrongWay
from scusum.detection.evidence.stay_levels import StayLevels
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.increments.speeds import EVEN_SHARES, PICTURE_SHARES, SignIncrements, fit_speeds
from scusum.readings import Measures, Pass, Scored

AnySigns = (
    Misfit
    | CellStructure
    | Structure
    | Optics
    | WideError
    | Motion
    | NovelPlaces
    | LocalSpeed
    | Commotion
    | WrongWay
    | Sensors
    | Stuck
)
"""The list of the sources of signs."""


@dataclass(frozen=True)
class UnknownChange:
    change: str
    sigma: float
    sources: list[AnySigns]
    increments: SignIncrements
    normal_evidence: Histogram
    regime: str | None = None
    """Whose networks it reads, if not the normal regime's."""
    stays: StayLevels | None = None
    """Only where the signs have places."""
    peaks: PeakLevels | None = None
    """Only for a table."""
    signature: None = None
    kind: Literal["signs"] = "signs"

    @staticmethod
    def serves(change: str) -> bool:
        return change == UNKNOWN

    @classmethod
    def fit(cls, change: str, problem: Problem) -> Self:
        own, _ = cls._fit(change, problem)
        stays = StayLevels.fit(problem) if own.placed_signs else None
        return replace(own, stays=stays, peaks=PeakLevels.fit(problem))

    @classmethod
    def _fit(cls, change: str, problem: Problem) -> tuple[Self, np.ndarray]:
        """With its signs on the normal footage."""
        kinds: Sequence[Any] = [type(each) for each in problem.first_sources] or get_args(AnySigns)
        sources, parts = zip(*filter(None, (kind.fit(problem) for kind in kinds)), strict=True)
        margins = np.concatenate([source.least_margins for source in sources])
        cross_fitted = [source.cross_fitted for source in sources for _ in source.least_margins]
        signs, sigma = np.hstack(parts), problem.reader.facts(problem.normal).sigmas[0]
        seen = len(problem.reader.read(Pass(problem.normal, sigma), problem.normal, "seen"))
        placed = any(isinstance(source, PlacedSign) for source in sources)
        shares = PICTURE_SHARES if placed else EVEN_SHARES
        increments, costly = fit_speeds(signs.T, seen, problem.threshold, margins, cross_fitted, shares)
        # A commotion is sudden. A little more bustle than usual for a long time is none.
        increments = increments.without_slowest(
            np.array([isinstance(own, Commotion) for own in sources for _ in own.least_margins])
        )
        if costly:
            problem.warn_of(costly, seen, change)
        return cls(change, sigma, list(sources), increments, Histogram.of(increments(signs[seen:])[0])), signs

    def refit(self, problem: Problem, present: "UnknownChange | None" = None) -> Self:
        """The same signs, for other networks and a sample of later footage, quiet under any `present` ones."""
        alike = present and self.stays and [*map(type, present.sources)] == [*map(type, self.sources)]
        quiet = present.sources if present and alike else ()
        own, signs = self._fit(self.change, replace(problem, first_sources=self.sources, quiet_sources=quiet))
        increments = own.increments
        if present and alike:
            # They had room enough for the sample, and one odd night in it must not blind them for good.
            increments = increments.with_room_of(present.increments, self._tampering_signs, np.median(signs, 0))
        increments = increments.no_stricter_than(self.increments)
        # What stays is judged without the networks, and a sample's runs are too short to show it.
        kept = replace(own, stays=self.stays, peaks=self.peaks and self.peaks.widened(problem))
        return replace(kept, increments=increments, regime=problem.normal)

    @property
    def _tampering_signs(self) -> np.ndarray:
        """The optics, and the cover, which is the last of the structure's."""
        return np.array(
            [
                isinstance(source, Optics) or (isinstance(source, Structure) and number == 2)
                for source in self.sources
                for number in range(len(source.least_margins))
            ]
        )

    @property
    def placed_sources(self) -> list[PlacedSign]:
        return [each for each in self.sources if isinstance(each, PlacedSign)]

    @cached_property
    def placed_signs(self) -> list[int]:
        """Their numbers among all the signs."""
        return np.flatnonzero([isinstance(own, PlacedSign) for own in self.sources for _ in own.least_margins]).tolist()

    @property
    def summary(self) -> CandidateSummary:
        step, width = self.increments.speeds[0]
        return CandidateSummary(self.sigma, step / width, self.normal_evidence)

    @property
    def steps(self) -> np.ndarray:
        return self.increments.steps

    @property
    def centres(self) -> np.ndarray:
        return np.array(self.increments.centres[0])

    def passes(self, normal: str) -> dict[Pass, Measures]:
        # The Hyvärinen score is reported even where no sign reads the network.
        passes = {Pass(self.regime or normal, self.sigma): Measures.NONE}
        for source in self.sources:
            for each, measures in source.passes(self.regime or normal).items():
                passes[each] = passes.get(each, Measures.NONE) | measures
        return passes

    def mapped(self, normal: str, finding: str | None) -> tuple[Pass, None]:
        moving = [each for each in self.passes(normal) if each.motion and finding == MOTION]
        return moving[0] if moving else Pass(self.regime or normal, self.sigma), None

    def assess(self, normal: str, scored: Scored) -> Assessed:
        measured = [source.measure(self.regime or normal, scored) for source in self.sources]
        signs, clues = np.hstack([each.signs for each in measured]), np.hstack([each.clues for each in measured])
        absent = np.zeros((len(signs), 1))
        overall = next((each.persistence[:, -1:] for each in measured if each.persistence is not None), absent)
        parts = [
            np.broadcast_to(overall if each.persistence is None else each.persistence, each.signs.shape)
            for each in measured
        ]
        persistence = np.clip(np.hstack(parts), -LARGEST_INCREMENT, LARGEST_INCREMENT)
        levels, places = self.increments.levels(signs), None
        if self.stays:
            own = np.stack([each.places for each in measured if each.places is not None], 1)
            looks = scored.readings[Pass(self.regime or normal, self.sigma)]["look"].copy()
            places = InPlaces(self.increments.place_levels(own, self.placed_signs), looks)
        rows = self.peaks.standardised(scored) if self.peaks else None
        return Assessed(*self.increments(signs), np.ones(len(signs)), clues, levels, persistence, places, rows)

    def describe(self, statistics: np.ndarray, clues: np.ndarray | None) -> Finding | None:
        # A named change may have raised the alarm, with no sign to speak of.
        if clues is None or statistics.max() < 1 / 4:
            return None
        signs, findings = statistics.reshape(-1, len(self.increments.means)).max(0), []
        for source in self.sources:
            own, signs = np.split(signs, [len(source.least_margins)])
            own_clues, clues = np.split(clues, [source.clue_count])
            rank, finding = source.describe(own, own_clues)
            # Another sign may be quicker to notice a cover, but it must not be taken for a view that can settle.
            if own.max() >= min(statistics.max(), 1) / 2 or finding.seen == COVERED:
                findings.append((rank, finding))
        return max(findings, key=lambda each: each[0])[1]
