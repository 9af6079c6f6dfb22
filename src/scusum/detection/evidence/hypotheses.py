"""A normal regime with its candidate changes, and the list of the kinds of evidence."""

from dataclasses import dataclass

import numpy as np

from scusum.detection.evidence.interface import Assessment, Candidate
from scusum.detection.evidence.named import NamedChange
from scusum.detection.evidence.unknown import UnknownChange
from scusum.readings import Pass, Readings

KINDS: list[type[Candidate]] = [UnknownChange, NamedChange]


def kind_for(change: str) -> type[Candidate]:
    return next(kind for kind in KINDS if kind.serves(change))


@dataclass(frozen=True)
class HypothesisSet:
    """Streams with the same normal regime and changes share one."""

    normal: str
    candidates: list[Candidate]
    held_out: int
    """The normal observations that stand behind the false-alarm figure."""

    @property
    def changes(self) -> list[str]:
        return [candidate.change for candidate in self.candidates]

    @property
    def passes(self) -> list[Pass]:
        named = [Pass(each.regime, each.sigma) for each in self.candidates if each.regime]
        return list(dict.fromkeys([Pass(self.normal, each.sigma) for each in self.candidates] + named))

    @property
    def needs_misfit(self) -> bool:
        return any(each.regime is None for each in self.candidates)

    def assess(self, readings: Readings, dtype: type = float) -> list[Assessment[list[float]] | None]:
        """Each observation's assessment, rounded to `dtype`; None where a score is not finite."""
        with np.errstate(over="ignore", invalid="ignore"):
            own = [np.stack(each.assess(self.normal, readings), axis=1) for each in self.candidates]
            table: np.ndarray = np.stack(own, axis=2).astype(dtype)
        usable = np.asarray(np.isfinite(table).all((1, 2)))
        return [Assessment(*row) if finite else None for row, finite in zip(table.tolist(), usable, strict=True)]
