"""min-SCUSUM's stopping rule and diagnosis, as the paper has them.

Each pair of a stream and a change has a CUSUM, Z(n) = max(0, Z(n-1) + increment(n)), where the paper's increment is λ
times the difference of two Hyvärinen scores. The rule stops at T, the first n at which any Z(n) reaches the threshold
b, and its diagnosis D is the pair whose Z(T) is the largest.

All else is ours: `statistic.py` lets an alarm clear, and `rule.py` names it and goes on watching.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

Pair = TypeVar("Pair")


def advanced(statistic: float, increment: float) -> float:
    """Z(n), from Z(n-1)."""
    return max(0.0, statistic + increment)


def stops(statistic: float, threshold: float) -> bool:
    """T is the first n at which this holds for any pair: the "min" of the pairs' own stopping times."""
    return statistic >= threshold


def diagnosis(pairs: Iterable[Pair], statistic_of: Callable[[Pair], float]) -> Pair:
    """D, at T."""
    return max(pairs, key=statistic_of)
