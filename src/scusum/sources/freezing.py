"""Telling that a picture has frozen, although a clock ticks over it or its encoder makes it pulse.

A live picture's noise keeps taking pixels out of the range that they have just had. An encoder that is given one
picture soon runs out of new ways to draw it. No level divides the two, since some live cameras are calmer than other
frozen ones, so each stream is compared with its own past.
"""

from collections import deque
from dataclasses import dataclass

import cv2
import numpy as np

from scusum.sources.observations import Stillness
from scusum.sources.preprocessing import SIZE, featureless

# Frames are taken in spells, long enough to hold a key frame. A pixel is new if it leaves its range of the last few.
SPELL_SECONDS, REMEMBERED = 4.0, 3
# Any stir widens the ranges, and so quiets the spells that remember it. A freeze must outlast those.
LEAST_QUIET, MOST_QUIET = REMEMBERED + 2, 8
LEAST_LEARNED, MOST_LEARNED = 3, 64
# Quiet spells have on average at most this part of the usual share of new pixels, and never more than that share.
QUIET_PART, MOST_NEW = 1 / 8, 0.02
# Once frozen they may have this many times more, since a rate control now and then redraws the whole picture.
LEEWAY = 4
# Flickering light hides the noise within wide ranges, and is taken for this share of new pixels.
FLICKER = 0.08
# In grey levels: more than an encoder's pulse; and a change of most pixels that makes it another view.
MOVED, OTHER_VIEW = 24, 16
# Overlays are expected above and below these rows.
MIDDLE = slice(SIZE // 4, -SIZE // 4)
TILES = 8, 4


@dataclass(slots=True)
class _Spell:
    start: float
    first: np.ndarray
    """The frame before it. The range includes that, so that no step falls between two spells."""
    low: np.ndarray
    high: np.ndarray
    flickers: bool = False
    new: float = 0.0
    noise: float = 0.0
    """The shares of new pixels in the middle, and in its median tile, which a passer-by does not raise."""


def _most(mask: np.ndarray, share: float) -> bool:
    return bool(np.count_nonzero(mask) > share * mask.size)


class FreezeFinder:
    def __init__(self, saved: Stillness, visible: np.ndarray | None) -> None:
        self.stillness, self.visible = saved, None if visible is None else visible[MIDDLE]
        self.noises = deque([saved.usual] * LEAST_LEARNED * bool(saved.usual), MOST_LEARNED)
        self.latest: deque[_Spell] = deque(maxlen=REMEMBERED)
        self.quiet: deque[_Spell] = deque(maxlen=MOST_QUIET)
        self.spell: _Spell | None = None

    def see(self, pixels: np.ndarray, time: float) -> None:
        grey = cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY)
        if self.spell is None:
            self.spell, self.last = _Spell(time, grey, grey, grey), grey
        elif time - self.spell.start >= SPELL_SECONDS:
            self._close(self.spell)
            self.spell = _Spell(time, self.last, self.last, self.last)
        spell, last, self.last = self.spell, self.last[MIDDLE], grey
        spell.low, spell.high = cv2.min(spell.low, grey), cv2.max(spell.high, grey)
        spell.flickers = spell.flickers or _most(grey[MIDDLE] > last, 0.75) or _most(grey[MIDDLE] < last, 0.75)
        if self.stillness.since is not None and _most(spell.high[MIDDLE] - spell.low[MIDDLE] > MOVED, 0):
            self.quiet.clear()
            self.stillness = Stillness(self.stillness.usual)

    def _measure(self, spell: _Spell) -> None:
        low = np.min([each.low[MIDDLE] for each in self.latest], 0)
        high = np.max([each.high[MIDDLE] for each in self.latest], 0)
        new = ((spell.low[MIDDLE] < low) | (spell.high[MIDDLE] > high)).astype(np.float32)
        tiles = sorted(cv2.resize(new, TILES, interpolation=cv2.INTER_AREA).ravel().tolist())
        spell.new, spell.noise = (
            max(share, FLICKER * spell.flickers) for share in (sum(tiles) / len(tiles), tiles[len(tiles) // 2 - 1])
        )

    def _is_quiet(self, spell: _Spell) -> bool:
        spells = [*self.quiet, spell]
        most = min(self.stillness.usual * QUIET_PART, MOST_NEW) * (1 if self.stillness.since is None else LEEWAY)
        if sum(each.new for each in spells) >= most * len(spells):
            return False
        moved = np.any([each.high - each.low > MOVED for each in spells], 0)
        # Digits change in their places, and other things wander.
        wanders = any(_most(rows.any(0), 0.5) for rows in (moved[: MIDDLE.start], moved[MIDDLE.stop :]))
        return not (wanders or moved[MIDDLE].any())

    def _close(self, spell: _Spell) -> None:
        since = self.stillness.since
        # Until the ranges are known again after a resume, nothing is new.
        if measured := len(self.latest) >= (REMEMBERED if self.stillness.usual else 1):
            self._measure(spell)
        if _most(cv2.absdiff(spell.first, self.last) > OTHER_VIEW, 0.5) or featureless(self.last[MIDDLE], self.visible):
            # A cover or the dark may well have less noise than what went before.
            self.noises.clear()
            self.quiet.clear()
            since = None
        elif not self._is_quiet(spell):
            self.noises.extend(each.noise for each in (*self.quiet, spell) if measured and since is None)
            self.quiet.clear()
            since = None
        elif measured:
            self.quiet.append(spell)
            if since is None and len(self.quiet) >= LEAST_QUIET:
                since = self.quiet[0].start
        usual = sorted(self.noises)[len(self.noises) // 4] if len(self.noises) >= LEAST_LEARNED else 0.0
        self.stillness = Stillness(round(usual, 4), since, bool(self.quiet))
        self.latest.append(spell)
