"""Which change an alarm is. The paper names the largest statistic, but clipped increments make look-alikes tie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

# Evidence resembles a change when its squared Mahalanobis distance is below this for each dimension.
TYPICAL = 3.0


@dataclass(frozen=True)
class Signature:
    """How the evidence for all of a stream's named changes is distributed during one of them."""

    mean: list[float]
    covariance: list[list[float]]

    @classmethod
    def fit(cls, evidence: np.ndarray) -> "Signature":
        covariance = np.cov(evidence.T)
        covariance += np.diag(1e-6 * covariance.diagonal() + 1e-12)
        return cls(evidence.mean(0).tolist(), covariance.tolist())

    def cost(self, evidence: np.ndarray) -> float:
        """Twice the mean negative log-likelihood, less a constant; infinite if the evidence is not typical."""
        offsets = evidence - self.mean
        distance = float((offsets * np.linalg.solve(self.covariance, offsets.T).T).sum(1).mean())
        return (
            distance + float(np.linalg.slogdet(self.covariance)[1]) if distance < TYPICAL * len(self.mean) else np.inf
        )


def choose(evidence: np.ndarray, eligible: Sequence[int], signatures: Mapping[int, Signature]) -> tuple[int, bool]:
    """The change for these rows of evidence, and whether two ways of choosing it agree.

    The best-scoring model is the natural choice, but a broad model that happens to be better trained can outscore
    a narrow one on the narrow one's own data. Signatures correct that, and can be fooled as a change builds up.
    """
    best_scoring = max(eligible, key=lambda place: evidence[:, place].sum())
    costs = {place: signatures[place].cost(evidence[:, list(signatures)]) for place in eligible if place in signatures}
    likeliest = min((place for place in costs if costs[place] < np.inf), key=costs.__getitem__, default=best_scoring)
    return likeliest, likeliest == best_scoring
