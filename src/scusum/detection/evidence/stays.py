"""Following each place's look, to tell a thing that is left or taken from one that passes.

A place remembers how it has looked, and counts up while it steadily looks otherwise. The networks are no judge of this:
they let most of a small thing through, and their error follows the light more than such a thing moves it.
"""

import base64
import math
from typing import Any, Self

import numpy as np

from scusum.readings import LOOK_UNITS, PLACED_READING
from scusum.storable import Storable

LOOKS = 10
"""A change has stayed once it has held for this many looks, which come about a second apart."""
SHAPE = PLACED_READING["look"].shape
# In logarithms. A smaller difference is noise or drift, which the remembered look follows over so many looks.
LEAST_DIFFERENCE, DRIFT_LOOKS = 0.07, 30
# A new look is steady while it wavers by less than this share of its difference from the remembered one.
WAVERING = 0.4
# Where this share of the places changes at once, it is the light or the camera, and every place begins anew.
WIDE_SHARE = 0.2
# The count falls this fast once a thing that was kept in mind is as it was before.
RETURN_STEP = 4
# A look that has held for fewer looks than this may be someone who stood there, and whose going is no event.
LONG_HELD = 120
# The remembered look is in such fractions of a unit, as whole numbers, so that saving it loses nothing.
FINE = 64
# The mean over the four greys, and that over the two colours.
_WEIGHTS = np.array([1, 1, 1, 1, 2, 2], np.float32) / (4 * LOOK_UNITS**2)
_ARRAYS = {"remembered": np.int16, "latest": np.int8, "count": np.int8, "known": np.bool_, "kept": np.bool_}
_ARRAYS |= {"former": np.int8, "age": np.int8}


def _levelled(change: np.ndarray) -> np.ndarray:
    """Less what most places share, which is a change of exposure or of white balance."""
    own = change.reshape(SHAPE[0], -1)
    return np.asarray(own - np.sort(own)[:, own.shape[1] // 2, None]).reshape(SHAPE)


def _sizes(change: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(_WEIGHTS @ np.square(change).reshape(SHAPE[0], -1))).reshape(SHAPE[1:])


def difference(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Of two looks, in each place."""
    return _sizes(_levelled(np.subtract(one, other, dtype=np.float32)))


class Stays(Storable):
    def __init__(self) -> None:
        self.remembered, self.latest = np.zeros(SHAPE, np.int16), np.zeros(SHAPE, np.int8)
        self.count = np.zeros(SHAPE[1:], np.int8)
        self.known, self.kept = np.zeros((2, *SHAPE[1:]), bool)
        """The places that have a look to remember; and those that keep it while something else is there."""
        self.former, self.age = np.zeros(SHAPE, np.int8), np.full(SHAPE[1:], LONG_HELD, np.int8)
        """Each place's last look that was held for long, or its first; and for how long the remembered one has been."""
        self.looked_at: float | None = None
        self.rested = False
        self._packed: dict[str, str] = {}
        """The arrays as they are stored. They change only with a look, which a resting stream seldom takes."""

    def stored(self) -> dict[str, Any]:
        for name, kind in () if self._packed else _ARRAYS.items():
            own = getattr(self, name).astype(np.dtype(kind).newbyteorder("<"))
            self._packed[name] = base64.b64encode(own.tobytes()).decode()
        return self._packed | {"looked_at": self.looked_at, "rested": self.rested}

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> Self:
        own = cls()
        for name, kind in _ARRAYS.items():
            values = np.frombuffer(base64.b64decode(stored[name]), np.dtype(kind).newbyteorder("<"))
            setattr(own, name, values.astype(kind).reshape(getattr(own, name).shape))
        own.looked_at, own.rested = stored["looked_at"], stored["rested"]
        return own

    @property
    def stayed(self) -> np.ndarray:
        """The places that are now to be adopted or kept."""
        return np.asarray((self.count >= LOOKS) & ~self.kept)

    def look(self, look: np.ndarray, time: float, pace: float) -> np.ndarray | None:
        """Each place's difference from what it remembers; or None, until `pace` has passed since the last look."""
        self._packed, woke = {}, self.rested and self.looked_at is not None
        if self.looked_at is None or self.rested:
            # Key frames have shown that nothing stayed during a rest. But someone may be passing now.
            agree = difference(look, self.remembered / FINE) < 2 * LEAST_DIFFERENCE
            # Or someone was when it last looked, unless two looks had agreed.
            self.known = self.kept | (agree & (self.known | (self.count > 0)))
            self._begin_from(look)
            self.looked_at, self.rested = -math.inf if self.looked_at is None else time - pace, False
        if abs(waited := time - self.looked_at) < 0.9 * pace:
            return None
        # Repeated frames are not scored, and were steady. But it takes several looks to say that a thing has stayed.
        step = 1 + (waited >= 1.9 * pace)
        # A look that comes a little early or late does not move the next.
        self.looked_at = self.looked_at + pace if waited > 0 and step == 1 else time
        known, kept, remembered = self.known, self.kept, self.remembered / np.float32(FINE)
        # Looks are kept at the remembered exposure.
        change = _levelled(look - remembered)
        size, since = _sizes(change), (now := (remembered + change).clip(-127, 127)) - self.latest
        steady = _sizes(since) < np.where(known, WAVERING * size, LEAST_DIFFERENCE)
        differs = (size > LEAST_DIFFERENCE) | ~known
        steps = np.where(differs & steady & (not woke), step, -step)
        if kept.any():
            steps = np.where(kept, np.where(size > difference(self.latest, remembered) / 2, 1, -RETURN_STEP), steps)
        self.count = np.minimum(np.maximum(self.count + steps, 0), LOOKS).astype(np.int8)
        self.kept = kept = kept & (self.count > 0)
        gains = np.maximum(self.count == 0, np.float32(1 / 4) * steady) * ~kept
        self.latest = np.rint(now - since * (1 - gains)).astype(np.int8)
        gains = np.maximum(~known, np.float32(1 / DRIFT_LOOKS) * ~(differs | kept))
        self.remembered = np.rint((remembered + (now - remembered) * gains) * FINE).astype(np.int16)
        self.age = np.minimum(self.age + (known & ~differs), LONG_HELD).astype(np.int8)
        np.copyto(self.former, self.remembered // FINE, "unsafe", self.age == LONG_HELD)
        if (young := (self.age < LONG_HELD) & known & ~kept & (self.count > 0)).any():
            # It has only gone back to how it was.
            back = young & (difference(self.latest, self.former) < size / 2)
            self.adopt(back)
            self.age[back] = LONG_HELD
        if not known.all():
            self.known = known | (self.count >= LOOKS / 2)
            self.count *= known | ~self.known
        if np.count_nonzero((self.count >= LOOKS / 4) & known & ~kept) > WIDE_SHARE * known.size:
            self._begin_from(look)
            self.known, self.age = kept.copy(), self.age * kept
        return np.asarray(size * known)

    def _begin_from(self, look: np.ndarray) -> None:
        """A place that is kept goes on differing as it did."""
        differences = self.kept * (self.remembered - FINE * self.latest.astype(np.int32))
        self.remembered = np.clip(FINE * look.astype(np.int32) + differences, -32000, 32000).astype(np.int16)
        self.latest = look.copy()
        self.count *= self.kept

    def adopt(self, places: np.ndarray) -> None:
        """Take their new look as how they are."""
        self.remembered[:, places], self.count[places] = FINE * self.latest[:, places].astype(np.int16), 0
        self.age[places] = 0
