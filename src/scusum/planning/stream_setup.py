"""All that one stream needs in order to be watched, and the fingerprint under which its state is saved."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import get_args

from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import UNKNOWN
from scusum.planning.stream_plans import StreamPlan
from scusum.runs.state import GUARD, Fingerprint
from scusum.scores.device import Arithmetic
from scusum.scores.scorer import Scoring
from scusum.site.schema import Site
from scusum.sources.feed import Source
from scusum.sources.recording import Recording
from scusum.storage import file_name, fingerprint
from scusum.training.saved_model import TrainedRegime

# The parts of a fingerprint, as an event tells them.
PARTS = {
    "source": "source",
    "recordings": "recordings",
    "input": "input settings",
    "model": "normal model or scoring",
    "changes": "changes",
    "calibration": "calibration settings",
}


def memory_path(site: Site, regime: str, model: TrainedRegime) -> Path:
    """Outside the model's folder, which may be shared or uploaded: this holds frames."""
    return site.checkpoints / f"{file_name(regime)}.{model.card.weights_sha256[:12]}.memory.npz"


def saved_memory(site: Site, regime: str, model: TrainedRegime) -> Path:
    """Earlier releases kept one for all of a regime's models."""
    own, shared = memory_path(site, regime, model), site.checkpoints / f"{file_name(regime)}.memory.npz"
    return shared if shared.exists() and not own.exists() else own


def origins_of(site: Site, normal: TrainedRegime, scoring: Scoring) -> list[str]:
    """What is learned is marked with the first, and holds under any: they differ only in the machine's arithmetic."""
    kinds = (asdict(scoring) | {"batch_size": None, "arithmetic": each} for each in get_args(Arithmetic))
    return [fingerprint(normal.card.weights_sha256, each, site.calibration.sigma) for each in kinds]


def described_recordings(recordings: Sequence[Recording]) -> list[object]:
    def sizes(recording: Recording) -> list[int]:
        return [path.exists() and path.stat().st_size for path in recording.paths]

    return [[(each.name.name, sizes(each), each.start, each.end, each.rate)] for each in recordings]


def source_fingerprint(source: Source) -> str:
    """A camera stays the same camera at another address, and a folder in another place."""
    return fingerprint(bool(source.camera), [Path(each.path).name for each in source.followed])


def reads_on(source: Source, saved: Fingerprint) -> bool:
    """Whether this is the footage that was being read. Further recordings may have come after it."""
    earlier = fingerprint(described_recordings(source.recordings[: saved.recording_count]))
    return (source_fingerprint(source), earlier) == (saved.source, saved.recordings)


def fingerprint_of(site: Site, plan: StreamPlan, models: Mapping[str, TrainedRegime], scoring: Scoring) -> Fingerprint:
    source, request = plan.source, plan.request
    return Fingerprint(
        model=origins_of(site, models[request.normal], scoring)[0],
        changes=fingerprint([(name, name in models and models[name].card.weights_sha256) for name in request.changes]),
        calibration=fingerprint(site.calibration.method, *filter(None, [site.calibration.multiplier])),
        source=source_fingerprint(source),
        # A recording's saved position means something else when it idles.
        input=fingerprint(source.preprocessing.described(), source.watch_from, source.idle and not source.camera),
        recordings=fingerprint(described_recordings(source.recordings)),
        recording_count=len(source.recordings),
    )


@dataclass(frozen=True)
class StreamSetup:
    name: str
    site: Site
    plan: StreamPlan
    models: dict[str, TrainedRegime]
    scoring: Scoring
    hypotheses: HypothesisSet
    fit_key: str
    """Streams with one key share their networks and increments."""
    fingerprint: Fingerprint

    @property
    def normal(self) -> TrainedRegime:
        return self.models[self.hypotheses.normal]

    @property
    def guard(self) -> bool:
        return self.fingerprint.model == GUARD

    @property
    def origins(self) -> list[str]:
        return origins_of(self.site, self.normal, self.scoring)

    def scored_like(self, other: "StreamSetup") -> bool:
        def settings(own: StreamSetup) -> tuple[object, ...]:
            return own.fit_key, own.scoring, own.site.scoring.device, own.site.adapt

        return settings(self) == settings(other)

    def differences(self, saved: Fingerprint) -> list[str]:
        """The parts in which the stream is no longer the one that was saved."""
        parts = [part for part in PARTS if getattr(saved, part) != getattr(self.fingerprint, part)]
        if "recordings" in parts and ("source" in parts or reads_on(self.plan.source, saved)):
            parts.remove("recordings")
        if saved.model == GUARD and UNKNOWN in self.hypotheses.changes:
            # The trained networks go on from their guard.
            return [part for part in parts if part not in ("model", "changes")]
        return parts
