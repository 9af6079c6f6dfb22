"""The validated site file."""

import math
import os
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ByteSize,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainValidator,
    PrivateAttr,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from scusum.detection.evidence.interface import UNKNOWN
from scusum.durations import Amount, Interval, parse_amount, parse_interval, parse_seconds
from scusum.errors import ScusumError, command_line, suggest
from scusum.site.kept_beginning import READINGS, SENSOR_COLUMN, read_beginning
from scusum.site.overrides import COMMAND_LINE, Layout, Override, apply_overrides
from scusum.site.yaml_file import Location, read_yaml, with_types
from scusum.site.zones import Hours, Polygon, Zone
from scusum.sources.live.address import is_live
from scusum.sources.live.certificates import Verification
from scusum.sources.preprocessing import WHOLE, Box, Preprocessing
from scusum.sources.recording import Footage, TableHints
from scusum.sources.tables.clock import is_time_format

MOST_STREAMS = 20_000
LEAST_SIZE = 100_000
_BYTES, _SWITCH = TypeAdapter(ByteSize), TypeAdapter(bool)


def _box(box: Box) -> Box:
    if not (0 <= box[0] < box[2] <= 1 and 0 <= box[1] < box[3] <= 1):
        raise ValueError("needs left < right and top < bottom, as fractions from 0 to 1 (not pixels).")
    return box


def _rising_pair(pair: tuple[float, ...]) -> tuple[float, ...]:
    if len(pair) != 2 or pair[0] > pair[1]:
        raise ValueError("needs two numbers, as [lowest, highest].")
    return pair


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _name(name: str) -> str:
    if not name.strip() or len(name) > 200 or any(unicodedata.category(each) == "Cc" for each in name):
        raise ValueError("a name needs 1 to 200 characters, on one line.")
    return unicodedata.normalize("NFC", name)


def _span_or_never(value: Any) -> Interval:
    return Interval(math.inf, True) if _folded(value) == "never" else parse_interval(value)


def _kept_time(value: Any) -> float:
    if (seconds := math.inf if _folded(value) == "all" else parse_seconds(value)) <= 0:
        raise ValueError("must be a duration such as 30 days, or all.")
    return seconds


def _kept_size(value: Any) -> float:
    try:
        size = math.inf if _folded(value) == "all" else float(_BYTES.validate_python(value))
    except ValidationError:
        size = 0
    if size < LEAST_SIZE:
        raise ValueError(f"'{value}' is not a size of 100kB or more. Write it like 500MB or 2.5GB, or all.")
    return size


def _above_zero(value: Any, otherwise: str = "") -> float:
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = 0
    if not 0 < number < math.inf:
        raise ValueError(f"should be {otherwise}a number above 0, not '{str(value)[:80]}'.")
    return number


def _threshold(value: Any) -> str | float:
    rule = _folded(value)
    return rule if rule in ("bound", "simulated") else _above_zero(value, "'bound', 'simulated' or ")


def _multipliers(value: Any) -> float | dict[str, float]:
    return {name: _above_zero(each) for name, each in value.items()} if isinstance(value, dict) else _above_zero(value)


def _columns_or_none(value: Any) -> Any:
    return () if _folded(value) == "none" else _listed(value)


def _time_format(text: str) -> str:
    if not is_time_format(text):
        raise ValueError(
            f"'{text}' is not a time format. Write day-first, month-first, year-first, spreadsheet, "
            'a unit such as ms, or a pattern in quotes such as "%d.%m.%Y %H:%M".'
        )
    return text


def _verification(value: Any, info: ValidationInfo) -> Verification:
    try:
        return _SWITCH.validate_python(_folded(value))
    except ValidationError:
        if not isinstance(value, str):
            raise ValueError("should be true, false or the path of a certificate file.") from None
    assert info.context is not None
    return Path(info.context["folder"], os.path.expanduser(value))


Span = Annotated[Interval, PlainValidator(parse_interval)]
Seconds = Annotated[float, BeforeValidator(parse_seconds)]
Positive = Annotated[float, Field(gt=0)]
Count = Annotated[int, Field(gt=0)]
Name = Annotated[str, AfterValidator(_name)]
Region = Annotated[Box, AfterValidator(_box)]
Folded = BeforeValidator(_folded)
Topic = Literal["alarms", "clearings", "outages", "gaps", "trouble", "added", "removed", "restarted"]
Columns = Annotated[tuple[str, ...], BeforeValidator(_columns_or_none)]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return value

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        if not isinstance(value := cls.from_shorthand(value), dict):
            return value
        for key in value.keys() - cls.model_fields.keys():
            raise _KeyProblemError((key,), f"is not a key here. {suggest(key, cls.model_fields)}")
        # A key left empty takes its default.
        return {key: each for key, each in value.items() if each is not None}


class _KeyProblemError(ValueError):
    """A problem below the section that found it."""

    def __init__(self, location: Location, problem: str) -> None:
        super().__init__(problem)
        self.location = location


class Entry(Section):
    path: str = Field(min_length=1)
    start: Seconds = 0.0
    end: Seconds | None = None
    rate: Positive | None = None
    order: Annotated[Literal["name", "date"], Folded] | None = None

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value


def _footage(value: Any, info: ValidationInfo) -> Footage:
    entry = Entry.model_validate(value)
    if entry.end is not None and entry.end <= entry.start:
        raise ValueError("end must come after start.")
    if is_live(entry.path):
        if entry.start or entry.end:
            raise ValueError("a live camera has no start or end. Remove them.")
        return Footage(entry.path, rate=entry.rate)
    assert info.context is not None
    path = os.path.normpath(info.context["folder"] / os.path.expanduser(entry.path))
    return Footage(path, entry.start, entry.end, entry.rate, order=entry.order)


Entries = Annotated[list[Annotated[Footage, PlainValidator(_footage)]], Field(min_length=1), BeforeValidator(_listed)]


class Input(Section):
    fps: Annotated[Positive | Literal["all"], Folded] = 5.0
    view: Annotated[Literal["frame", "motion"], Folded] = "frame"
    crop: Region = WHOLE
    masks: tuple[Region, ...] = ()
    columns: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(_listed)] | None = None
    idle: bool = False
    hardware_decoding: bool = True
    time_column: Columns | None = None
    time_format: Annotated[str, AfterValidator(_time_format)] | None = None
    name_column: Columns | None = None
    hold_for: Annotated[Seconds, Field(gt=0)] | None = None
    missing: Annotated[tuple[FiniteFloat, ...], BeforeValidator(_columns_or_none)] | None = None
    meters: Columns | None = None
    set_aside: bool = True


class Regime(Section):
    footage: Entries
    holdout: Entries | None = None
    model: Annotated[str, Field(min_length=1)] | None = None
    input: Input = Input()

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) and "path" not in value else {"footage": value}


class ZoneSettings(Section):
    watch: Polygon | None = None
    ignore: Polygon | None = None
    hours: Hours | None = None

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"watch": value}

    @model_validator(mode="after")
    def _consistent(self) -> "ZoneSettings":
        if bool(self.watch) == bool(self.ignore):
            raise ValueError("needs either `watch` or `ignore`, with the corners. Give one of the two.")
        if self.ignore and self.hours:
            raise _KeyProblemError(("hours",), "an ignored zone never notifies. Remove them, or make it `watch`.")
        return self


def _named_zones(value: Any) -> Any:
    if not isinstance(value, dict) or value.keys() & ZoneSettings.model_fields.keys():
        raise ValueError("each zone needs a name of its own first, as in `tree: {ignore: [0, 0, 0.3, 0.5]}`.")
    return value


class StreamSettings(Section):
    source: Entries
    normal: Name = ""
    learn: Annotated[Amount | None, PlainValidator(parse_amount)] = None
    changes: Annotated[list[Name], BeforeValidator(lambda value: _listed(value or UNKNOWN))] = [UNKNOWN]
    watch_from: Seconds = 0.0
    verify_certificates: Annotated[Verification | None, PlainValidator(_verification)] = None
    zones: Annotated[dict[Name, ZoneSettings], BeforeValidator(_named_zones)] = {}
    hours: Hours | None = None
    remember: bool | None = None

    @property
    def listed_zones(self) -> list[Zone]:
        return [Zone(name, own.watch or own.ignore or (), not own.watch, own.hours) for name, own in self.zones.items()]


class NetworkSettings(Section):
    """Laid over the preset's `network`, and checked as that is."""

    name: str | None = None
    arguments: Annotated[dict[str, Any], AfterValidator(with_types)] = {}
    returns: str | None = None

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value


Optimizer = Annotated[Literal["adamw", "muon"], Folded]


class Training(Section):
    preset: str = "small"
    seed: int = Field(default=0, ge=0, lt=2**32)
    steps: Count | None = None
    accelerator: Annotated[Literal["auto", "cpu", "cuda", "mps"], Folded] = "auto"
    devices: Count | Literal["auto"] | list[int] = 1
    nodes: Count = 1
    precision: Annotated[Literal["auto", "32", "32-true", "bf16", "bf16-mixed", "16", "16-mixed"], Folded] = "auto"
    cache: Annotated[float, PlainValidator(_kept_size)] = 5e9
    # In place of the preset's values, as `steps` is.
    widths: Annotated[tuple[Count, ...], Field(min_length=1, max_length=6), BeforeValidator(_listed)] | None = None
    depth: Count | None = None
    batch_size: Count | None = None
    optimizer: Optimizer | None = None
    learning_rate: Positive | None = None
    sigma_range: Annotated[tuple[Positive, ...], BeforeValidator(_listed), AfterValidator(_rising_pair)] | None = None
    average_decay: Annotated[float, Field(ge=0, lt=1)] | None = None
    validate_every: Count | None = None
    network: NetworkSettings | None = None


class CalibrationSettings(Section):
    method: Annotated[Literal["robust", "paper"], Folded] = "robust"
    threshold: Annotated[Literal["bound", "simulated"] | float, BeforeValidator(_threshold)] = "bound"
    multiplier: Annotated[float | dict[str, float], BeforeValidator(_multipliers)] | None = None
    misidentification: Annotated[float, Field(gt=0, lt=1)] | None = None
    sigma: Annotated[float, Field(ge=0.01, le=2)] | None = None

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return {"method": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _consistent(self) -> "CalibrationSettings":
        if self.multiplier and self.method != "paper":
            raise _KeyProblemError(("multiplier",), "is the paper's λ. Add `method: paper`, or remove it.")
        if self.misidentification and not isinstance(self.threshold, str):
            raise _KeyProblemError(("misidentification",), "cannot raise a threshold that is given. Remove either.")
        return self


class ScoringSettings(Section):
    estimator: Annotated[Literal["one_pass", "hutchinson", "exact"], Folded] = "one_pass"
    probes: Annotated[int, Field(gt=0, le=1024)] | None = None
    precision: Annotated[Literal["auto", "int8", "bf16", "float32"], Folded] = "auto"
    device: str = Field(default="auto", pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")
    batch_size: Count | None = None
    workers: Annotated[Count | Literal["auto"], Folded] = "auto"


class Adapt(Section):
    enabled: bool | None = None
    every: Span | None = None
    settle_after: Annotated[Interval | None, PlainValidator(_span_or_never)] = None
    give_up_after: Annotated[Seconds, Field(gt=0)] = 1800.0

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"enabled": _folded(value)}


class Keep(Section):
    time: Annotated[float, PlainValidator(_kept_time)] = 30 * 86400.0
    size: Annotated[float, PlainValidator(_kept_size)] = 10e9

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return {"time": "all", "size": "all"} if _folded(value) == "all" else value


class Notify(Section):
    url: str = Field(min_length=1, repr=False)
    events: Annotated[list[Annotated[Topic, Folded]], BeforeValidator(_listed)] = ["alarms", "clearings", "outages"]
    pictures: bool = False

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return {"url": value} if isinstance(value, str) else value


class Wandb(Section):
    project: str = "scusum"
    entity: str | None = None
    group: str | None = None
    offline: bool = False
    frames: bool = False
    models: bool = True


class Site(Section):
    false_alarm_every: Span
    input: Input = Input()
    regimes: dict[Name, Regime] = {}
    streams: dict[Name, StreamSettings] = Field(min_length=1)
    training: Training = Training()
    calibration: CalibrationSettings = CalibrationSettings()
    scoring: ScoringSettings = ScoringSettings()
    adapt: Adapt = Adapt()
    remember: bool = True
    keep: Keep | None = None
    trace_scores: bool | None = None
    freeze_after: Annotated[Seconds, Field(gt=0)] = 30.0
    offline_after: Annotated[Seconds, Field(gt=0)] = 10.0
    verify_certificates: Annotated[Verification, PlainValidator(_verification)] = False
    webhook: str | None = Field(default=None, repr=False)
    notify: Annotated[list[Notify], BeforeValidator(_listed)] = []
    wandb: Wandb | None = None
    _path: Path
    _learners: dict[str, StreamSettings] = PrivateAttr(default_factory=dict)
    _cached_files: set[Path] = PrivateAttr(default_factory=set)
    _overrides: tuple[Override, ...] = ()
    _overridden: tuple[Location, ...] = ()

    @property
    def path(self) -> Path:
        return self._path

    @property
    def checkpoints(self) -> Path:
        return self.path.parent / "checkpoints"

    @property
    def cached_files(self) -> set[Path]:
        """What this process has taken from the frame cache, and so must not be pruned from it."""
        return self._cached_files

    @property
    def overrides(self) -> tuple[Override, ...]:
        return self._overrides

    @property
    def overridden(self) -> tuple[Location, ...]:
        """The keys that the command line has set."""
        return self._overridden

    def reloaded(self) -> "Site":
        """What its file says now, under the same command line."""
        return load_site(self.path, self.overrides)

    def command(self, name: str, *arguments: object) -> str:
        """A command for this very site to copy into a shell, less the settings that may be secrets."""
        flags = (each.flag for each in self.overrides if not each.key.startswith(("notify", "webhook")))
        return command_line(name, self.path, *arguments, *flags)

    @property
    def learners(self) -> dict[str, StreamSettings]:
        """The streams that name no normal regime. Each learns one, of its own name, from its beginning."""
        return self._learners

    @property
    def newcomers(self) -> dict[str, StreamSettings]:
        """The learners whose beginning is still to come. Until it has, they are not among `streams`."""
        return {name: stream for name, stream in self._learners.items() if name not in self.streams}

    def with_beginnings(self) -> "Site":
        """With the newcomers whose beginning has been kept by now, as ordinary streams and regimes."""
        regimes, streams = dict(self.regimes), dict(self.streams)
        for name, stream in self.newcomers.items():
            if kept := read_beginning(self.checkpoints, name):
                topics = is_live(stream.source[0].path) and kept.parts[0][0].endswith(READINGS)
                own = Input.model_construct(time_column=None, time_format=None, name_column=(SENSOR_COLUMN,))
                regimes[name] = Regime.model_construct(footage=kept.footage, input=own if topics else Input())
                streams[name] = stream.model_copy(update={"normal": name, "watch_from": kept.seconds})
        return self.model_copy(update={"regimes": regimes, "streams": streams})

    def only(self, names: Collection[str] | None) -> "Site":
        if names is None:
            return self
        return self.model_copy(update={"streams": {name: self.streams[name] for name in names}})

    @property
    def traces_scores(self) -> bool:
        return self.calibration.method == "paper" if self.trace_scores is None else self.trace_scores

    @property
    def adapts(self) -> bool:
        return self.calibration.method != "paper" if self.adapt.enabled is None else self.adapt.enabled

    def remembers(self, stream: StreamSettings, has_hours: bool) -> bool:
        """Whether its repeats are routine. With hours, what nobody heard of by day would be routine by night."""
        wanted = self.remember and not has_hours if stream.remember is None else stream.remember
        return wanted and self.calibration.method != "paper"

    def require_regime(self, name: str) -> None:
        if name not in self.regimes:
            raise ScusumError(f"{self.path}: there is no regime '{name}'. {suggest(name, self.regimes)}")

    def input_of(self, regime: str) -> Input:
        own = self.regimes[regime].input
        return self.input.model_copy(update={key: getattr(own, key) for key in own.model_fields_set})

    def hinted(self, entries: Sequence[Footage], regime: str | None) -> list[Footage]:
        """With what this regime's input settings say about reading tables."""
        own = self.input_of(regime) if regime else self.input
        hints = TableHints(own.time_column, own.time_format, own.name_column, own.hold_for)
        return [replace(entry, hints=hints) for entry in entries]

    def preprocessing(self, regime: str) -> Preprocessing:
        merged = self.input_of(regime)
        fps = None if merged.fps == "all" else merged.fps
        of_tables = {key: getattr(merged, key) for key in ("columns", "missing", "meters", "set_aside")}
        return Preprocessing(fps, merged.view, merged.crop, merged.masks, **of_tables)

    def reference(self, regime: str) -> str:
        """The first normal regime of those that streams compare with this one, directly or through others.

        Tables are standardised by it, since scores can be compared only in the same coordinates.
        """
        groups = dict.fromkeys((each.normal, *each.changes) for each in self.streams.values())
        linked, size = {regime}, 0
        while len(linked) > size:
            size = len(linked)
            linked |= {name for group in groups if linked.intersection(group) for name in group} - {UNKNOWN}
        return next((group[0] for group in groups if group[0] in linked), regime)

    def _check_learning(self, name: str, stream: StreamSettings) -> None:
        where, camera = ("streams", name), is_live(stream.source[0].path)
        if stream.normal:
            if stream.learn is not None:
                raise _KeyProblemError((*where, "learn"), "is for a stream without `normal`. Remove one of the two.")
        elif not camera and stream.learn is None:
            raise _KeyProblemError(where, "'normal' is missing. Add it, or `learn: 25%` to learn from its beginning.")
        elif name in self.regimes or name == UNKNOWN:
            raise _KeyProblemError(where, f"'normal' is missing, and the name '{name}' is a regime's already. Add it.")
        elif camera and isinstance(stream.learn, float):
            raise _KeyProblemError((*where, "learn"), "a camera has no end to take a share of. Give a time, as 10m.")
        elif stream.watch_from or len(stream.source) > 1 or stream.source[0].start or stream.source[0].end:
            raise _KeyProblemError((*where, "learn"), "needs one whole source, without watch_from. Or give `normal`.")

    @model_validator(mode="after")
    def _consistent(self) -> "Site":
        if UNKNOWN in self.regimes:
            raise _KeyProblemError(("regimes", UNKNOWN), "is the name for changes without footage. Rename the regime.")
        for name in self.calibration.multiplier if isinstance(self.calibration.multiplier, dict) else ():
            if name not in self.regimes:
                problem = f"there is no regime '{name}'. {suggest(name, self.regimes)}"
                raise _KeyProblemError(("calibration", "multiplier", name), problem)
        for name, regime in self.regimes.items():
            if any(is_live(entry.path) for entry in (*regime.footage, *(regime.holdout or ()))):
                raise _KeyProblemError(("regimes", name), "is trained on recordings, not on a live camera.")
        for name, stream in self.streams.items():
            self._check_learning(name, stream)
            for key, names, extra in (("normal", [stream.normal], []), ("changes", stream.changes, [UNKNOWN])):
                for missing in (each for each in names if each and each not in self.regimes and each not in extra):
                    problem = f"there is no regime '{missing}'. {suggest(missing, [*self.regimes, *extra])}"
                    raise _KeyProblemError(("streams", name, key), problem)
            if len({stream.normal, *stream.changes}) <= len(stream.changes):
                raise _KeyProblemError(("streams", name, "changes"), "must differ from each other and from normal.")
            if stream.watch_from and is_live(stream.source[0].path):
                raise _KeyProblemError(("streams", name, "watch_from"), "applies only to recordings. Remove it.")
            if len(stream.source) > 1 and any(is_live(entry.path) for entry in stream.source):
                raise _KeyProblemError(("streams", name, "source"), "a live camera must be its stream's only source.")
        return self


def load_site(path: Path, overrides: Sequence[Override] = ()) -> Site:
    path = path.absolute() / "site.yaml" if path.is_dir() else path.absolute()
    return validated_site(path, *read_yaml(path), overrides)


def validated_site(path: Path, settings: Any, lines: dict[Location, int], overrides: Sequence[Override]) -> Site:
    overridden = apply_overrides(settings, lines, overrides, Layout(Site, None, {Footage: Entry}))
    if isinstance(streams := settings.get("streams"), dict) and len(streams) > MOST_STREAMS:
        raise ScusumError(f"{path}: has {len(streams):,} streams and the limit is {MOST_STREAMS:,}. Split the site.")
    if "wandb" in settings:
        settings["wandb"] = settings["wandb"] or {}
    try:
        site = Site.model_validate(settings, context={"folder": path.parent})
    except ValidationError as error:
        raise ScusumError(explain(path, error, lines)) from None
    site._overrides, site._overridden = tuple(overrides), overridden
    site._path, site._learners = path, {name: each for name, each in site.streams.items() if not each.normal}
    return site.only([name for name in site.streams if name not in site.learners]).with_beginnings()


def explain(path: Path, error: ValidationError, lines: dict[Location, int]) -> str:
    """The first problem, with its line and key."""
    first = error.errors()[0]
    cause = first.get("ctx", {}).get("error")
    # Pydantic's locations also name union members and shorthand levels, which the file does not have.
    location: Location = ()
    for step in (*first["loc"], *getattr(cause, "location", ())):
        location = (*location, step) if (*location, step) in lines else location
    if cause:
        problem = str(cause)
    elif first["type"] == "missing":
        key = first["loc"][-1]
        problem = f"'{key}' is missing. Add it." if isinstance(key, str) else "needs [left, top, right, bottom]."
    elif first["type"] in ("model_type", "dict_type"):
        problem = "should be a section of `key: value` lines."
    else:
        given = f", not '{first['input'][:80]}'" if isinstance(first["input"], str) else ""
        problem = f"{first['msg'].removeprefix('Input ')}{given}."
    dotted = ".".join(map(str, location))
    where = f"{path}, line {lines[location]}: {dotted}" if location else path
    message = f"{f'--{dotted}' if lines.get(location) == COMMAND_LINE else where}: {problem}"
    # The secret of a notification's URL may be any part of it.
    return re.sub(r"(?<=://)\S+", "***", message) if "notify" in location else message
