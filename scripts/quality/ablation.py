"""What each sign and each network adds: a site judged again without it, from the same readings. Nothing adapts."""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from quality.readings import FORGETFUL, Choice, Detection, Networks, detect, reader_of_every_sign, standing_apart
from quality.results import Result
from quality.stand_ins import StandIns
from scusum import ScusumError
from scusum.detection.calibration.fitting import Calibration, calibrate, combine
from scusum.detection.evidence.interface import UNKNOWN, Method
from scusum.detection.evidence.peak_levels import PeakLevels
from scusum.detection.evidence.unknown import AnySigns, UnknownChange
from scusum.planning.setup import Setup

WHOLE = "nothing left out"
UNREACHABLE = 1e12
FRAME_SIGNS = {
    "window structure": ["likeness", "the error where detail is lost", "loss of detail"],
    "optics": ["displacement", "softness"],
    "wide error": ["the error in most places"],
    "novel places": ["the error by place"],
    "local speed": ["local speed"],
    "commotion": ["commotion"],
    "wrong way": ["direction"],
    "misfit": ["denoising error"],
}
STAYS = "what stays"
PEAKS, RHYTHM, PREDICTION = "peaks", "the rhythm", "the prediction from the others"


def _names(source: AnySigns) -> list[str]:
    count = len(source.least_margins)
    own = {"sensors": ["each sensor's level"] * (count - 1) + ["the joint distance"], "stuck": ["stuck"] * count}
    return (FRAME_SIGNS | own)[source.kind]


def _signs(unknown: UnknownChange) -> list[str]:
    return [name for source in unknown.sources for name in _names(source)]


def _fewer_peaks(peaks: PeakLevels, names: Sequence[str]) -> PeakLevels | None:
    width, timed = len(peaks.names), len(peaks.rhythm.sensors) if peaks.rhythm else 0
    kinds = [PEAKS] * width + [RHYTHM] * timed + [PREDICTION] * width * bool(peaks.prediction)
    heights = np.where(np.resize(np.isin(kinds, names), np.shape(peaks.heights)), UNREACHABLE, peaks.heights)
    return None if PEAKS in names else replace(peaks, heights=heights.tolist())


def _without(calibration: Calibration, *names: str) -> Calibration:
    """Their centres are put out of reach, and the other signs stay as they were."""
    sets = []
    for own in calibration.hypothesis_sets:
        increments = (unknown := own.candidate(UNKNOWN)).increments
        centres = np.where(np.isin(_signs(unknown), names), UNREACHABLE, increments.centres).tolist()
        stays = unknown.stays
        if stays and STAYS in names:
            stays = replace(stays, levels=np.full_like(stays.levels, UNREACHABLE).tolist())
        unknown = replace(unknown, stays=stays, peaks=unknown.peaks and _fewer_peaks(unknown.peaks, names))
        sets.append(own.with_unknown(replace(unknown, increments=replace(increments, centres=centres))))
    return replace(calibration, hypothesis_sets=sets)


def ablated(setup: Setup, apart: bool, shared: Path) -> dict[str, Detection | None]:
    """Of a site that watches only for `unknown`, or only for named changes. None where calibration refuses."""
    networks, stand_ins = Networks(setup), StandIns(setup, shared)
    requests = {name: plan.request for name, plan in (standing_apart(setup) if apart else setup).streams.items()}

    def calibrated(choice: Choice, method: Method = "robust") -> tuple[Calibration, Choice]:
        (reader := reader_of_every_sign(setup, choice)).enough = max(
            each.exposure * len(each.changes) for each in requests.values()
        )
        fitted = calibrate(requests, reader, method)
        streams = {name: (plan.request, fitted.hypotheses(name)) for name, plan in setup.streams.items()}
        return combine(streams, method, None), choice

    variants, table = {}, next(iter(setup.models.values())).motion is None
    choices = {WHOLE: (networks, networks)}
    if table:
        choices["a Gaussian for the network"] = stand_ins, stand_ins
    else:
        choices["the mean frame for the frame network"] = stand_ins, networks
    if not table and UNKNOWN not in next(iter(requests.values())).changes:
        choices["a Gaussian for the motion network"] = networks, stand_ins
        choices["no network at all"] = stand_ins, stand_ins
    for key, own in choices.items():
        try:
            variants[key] = calibrated(dict(zip((False, True), own, strict=True)))
        except ScusumError:
            # The regimes cannot be told apart, and the table says so.
            continue
    whole, choice = variants[WHOLE]
    if UNKNOWN in next(iter(requests.values())).changes:
        names = dict.fromkeys(name for own in whole.hypothesis_sets for name in _signs(own.candidate(UNKNOWN)))
        names |= dict.fromkeys([PEAKS, RHYTHM, PREDICTION] if table else [STAYS])
        variants |= {f"without {name}": (_without(whole, name), choice) for name in names}
        variants[FORGETFUL] = whole, choice
    else:
        variants["the plain method"] = calibrated(choice, "paper")
    return dict.fromkeys(choices) | detect(setup, variants)


def _cell(results: list[Result]) -> str:
    delays = [delay for each in results for delay in each.delays]
    figures = [
        len(delays),
        f"{statistics.median(delays):g}" if delays else "-",
        sum(each.false_alarms for each in results),
    ]
    refused = sum(each.refused for each in results)
    return " / ".join(map(str, figures)) + f", {refused} refused" * bool(refused) if results else ""


def _lines(results: list[Result]) -> Iterator[list[str]]:
    columns = defaultdict(lambda: defaultdict(list))
    for each in results:
        columns[each.row.removesuffix(", tampered").split(" left")[0].split(" taken")[0]][each.method].append(each)
    yield ["", *columns]
    yield ["---"] * (1 + len(columns))
    totals = [
        f"{sum(each.changes for each in own[WHOLE])} / - / {sum(each.allowed for each in own[WHOLE]):.1f}"
        for own in columns.values()
    ]
    yield ["changes, and false alarms allowed", *totals]
    for method in dict.fromkeys(each.method for each in results):
        yield [method, *(_cell(own[method]) for own in columns.values())]


def tables(results: Iterable[Result]) -> str:
    """One for each set of rows that have the same variants."""
    rows, groups = defaultdict(list), defaultdict(list)
    for each in results:
        rows[each.row].append(each)
    for own in rows.values():
        methods = {each.method for each in own}
        groups["the plain method" in methods, "a Gaussian for the network" in methods] += own
    texts = ["\n".join(f"| {' | '.join(line)} |" for line in _lines(own)) for own in groups.values()]
    return "\n\n".join(["Caught / median delay / false alarms, over all splits and seeds.", *texts])
