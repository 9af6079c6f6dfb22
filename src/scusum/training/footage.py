"""A regime's footage as the site file describes it: found, fingerprinted, decoded and split."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from math import ceil, inf

from scusum.errors import ScusumError
from scusum.machine import reading_pool
from scusum.site.schema import Site
from scusum.sources.discovery.guesses import guesses_about
from scusum.sources.discovery.probe import estimate_all
from scusum.sources.discovery.recordings import discover
from scusum.sources.images.scale import is_measured, scale_of
from scusum.sources.named_dates import NamedDates
from scusum.sources.preprocessing import SIZE, Preprocessing
from scusum.sources.recording import Recording
from scusum.sources.tables.watched_values import describe_absence
from scusum.storage import fingerprint
from scusum.training.cache import BLOCK, CACHE, Thinned, cached, prune, recording_fingerprint
from scusum.training.outliers import without_outliers
from scusum.training.sensor_choice import choose_sensors, require_columns
from scusum.training.split import Split, count, divided

LEAST_OBSERVATIONS = 8
# A regime is never sampled below this many blocks, however small its share of the cache.
LEAST_BLOCKS = 24


@dataclass(frozen=True)
class RegimeFootage:
    site: Site
    name: str
    recordings: list[Recording]
    holdout: list[Recording]
    notes: list[str]
    """What was left out of its folders."""
    kept: Preprocessing | None = None
    """That of a model that is already trained, whose columns, meters or scale may have been chosen otherwise."""

    @classmethod
    def find(cls, site: Site, name: str, kept: Preprocessing | None = None) -> "RegimeFootage":
        recordings, holdout = _found(site, name, (notes := list[str]()).append)
        return cls(site, name, recordings, holdout, notes, kept)

    @property
    def table(self) -> bool:
        return self.recordings[0].kind == "table"

    @cached_property
    def reference(self) -> "RegimeFootage":
        """The regime whose columns and standardisation a table takes, and whose scale measured pictures do."""
        name = self.site.reference(self.name)
        if name != self.name and not (self.table or is_measured(self.recordings, self.site.preprocessing(name).fps)):
            return self
        reference = self if name == self.name else RegimeFootage.find(self.site, name, self.kept)
        if reference.table != self.table:
            raise ScusumError(f"regimes '{name}' and '{self.name}': a stream cannot compare pictures with tables.")
        return reference

    @cached_property
    def _chosen(self) -> tuple[Preprocessing, list[str]]:
        """With notes on the choice."""
        asked, kept, normal = self.site.preprocessing(self.name).applied(self.table), self.kept, self.reference
        if not self.table:
            return replace(asked, scale=(kept and kept.scale) or scale_of(normal.recordings, asked)), []
        if kept and kept.columns and asked.columns in (None, kept.columns):
            chosen = replace(asked, columns=kept.columns, meters=kept.meters, meter_step=kept.meter_step), list[str]()
        else:
            chosen = choose_sensors(normal.recordings + normal.holdout, asked)
        require_columns(self.recordings + self.holdout, chosen[0].columns or ())
        return chosen

    @property
    def preprocessing(self) -> Preprocessing:
        return self._chosen[0]

    @property
    def guesses(self) -> list[str]:
        own, notes = self._chosen
        return self.notes + guesses_about(self.recordings, own.columns, own.scale) + notes

    @cached_property
    def fingerprint(self) -> str:
        parts = [[recording_fingerprint(each) for each in part] for part in (self.recordings, self.holdout)]
        return fingerprint(parts, None if self.reference is self else self.reference.fingerprint)

    @cached_property
    def earlier_fingerprint(self) -> str:
        """What releases up to 8f24c1d gave it, which had a folder's stills in the order of their names."""
        found = _found(self.site, self.name, lambda text: None, as_before=True)
        return replace(self, recordings=found[0], holdout=found[1]).fingerprint

    @cached_property
    def estimated_length(self) -> int:
        """In observations, with the repeats."""
        found = estimate_all(self.recordings + self.holdout, fps := self.preprocessing.fps, {})
        return round(found.seconds * min(filter(None, (fps, found.rate)), default=1))

    @cached_property
    def thinning(self) -> int:
        """One block in this many is kept, so that the regime fits its share of the cache."""
        columns = self.preprocessing.columns
        size = 8 * len(columns) if columns else SIZE**2 * (3 if self.preprocessing.view == "frame" else 1)
        room = max(self.site.training.cache / len(self.site.regimes) / (size + 8), LEAST_BLOCKS * BLOCK)
        return max(ceil(self.estimated_length / room), 1)

    def decode(self, progress: Callable[[int, int], None] = lambda done, total: None) -> tuple[Split, list[str]]:
        """The observations, and what could not be read."""
        recordings, folder = self.recordings + self.holdout, self.site.checkpoints / CACHE
        whole: list[Thinned] = []
        problems: list[str] = []
        absent: dict[str, tuple[int, str]] = {}
        cache = partial(cached, preprocessing=self.preprocessing, folder=folder, thinning=self.thinning)
        with reading_pool() as (pool, go_on):
            for decoded, unread, lacking in pool.map(partial(cache, go_on=go_on), recordings):
                whole.append(decoded)
                problems += unread
                absent |= {name: (rows + absent.get(name, (0,))[0], cause) for name, (rows, cause) in lacking.items()}
                progress(len(whole), len(recordings))
        self.site.cached_files.update(each.stored.path for each in whole)
        prune(folder, self.site.training.cache, self.site.cached_files)
        given = len(self.recordings)
        parts = (whole[:given], whole[given:]) if self.holdout else divided(whole, gap=not self.table)
        training, holdout = ([own for each in part for own in each.segments() if len(own)] for part in parts)
        split, columns = Split([*training], [*holdout]), self.preprocessing.columns
        # A change may well be a shutdown.
        normal = any(each.normal == self.name for each in self.site.streams.values())
        if columns and training and normal and self.preprocessing.set_aside:
            split = without_outliers(training, holdout, columns)
        length = count(whole) if self.table else max(self.estimated_length, count(whole))
        notes = (f"regime '{self.name}': {describe_absence(name, *own)}" for name, own in absent.items())
        split = replace(split, length=length, notes=tuple(notes))
        if min(count(split.training), count(split.holdout)) < LEAST_OBSERVATIONS:
            raise ScusumError(
                f"regime '{self.name}': has {count(split.training)} distinct observations to train on and "
                f"{count(split.holdout)} to hold out, and needs at least {LEAST_OBSERVATIONS} of each (hundreds are "
                "better). " + (f"Mend this first: {problems[0]}" if problems else "Give more, or raise input.fps.")
            )
        return split, problems


def _found(
    site: Site, name: str, note: Callable[[str], None], as_before: bool = False
) -> tuple[list[Recording], list[Recording]]:
    """The recordings and the holdout. The first are in the order of their names, however they are listed."""
    regime = site.regimes[name]
    try:
        footage, holdout = (
            discover(site.hinted(entries, name), note, watched=False, as_before=as_before)
            for entries in (regime.footage, regime.holdout or [])
        )
        # A folder may be given whole, and one of its files as the holdout.
        recordings = [recording for recording in footage if recording not in holdout]
        _require_apart(recordings, holdout)
    except ScusumError as error:
        raise ScusumError(f"regime '{name}': {error}") from None
    key = NamedDates(each.paths[0] for each in recordings).key
    return sorted(recordings, key=lambda each: (key(each.paths[0]), each.start)), holdout


def _require_apart(recordings: list[Recording], holdout: list[Recording]) -> None:
    if not recordings:
        raise ScusumError("all of its footage is also its holdout. Hold out other recordings than it trains on.")
    for held in holdout:
        if (held.kind == "table") != (recordings[0].kind == "table"):
            raise ScusumError(f"{held.name}: tables and pictures cannot be mixed with {recordings[0].name}.")
        for other in recordings:
            if held.paths == other.paths and max(held.start, other.start) < min(held.end or inf, other.end or inf):
                raise ScusumError(f"{held.name}: the holdout overlaps the footage. Give ranges that do not overlap.")
