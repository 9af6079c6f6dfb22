"""A camera's packets against the clock."""

from fractions import Fraction
from types import SimpleNamespace

import pytest

from scusum.sources.live.pacing import Lag, Naps


def packet(number, size=1000):
    """Ten a second, with a key frame every two seconds."""
    return SimpleNamespace(dts=number, time_base=Fraction(1, 10), is_keyframe=number % 20 == 0, size=size)


def test_lag_is_the_time_lost_since_no_packet_was_waiting():
    lag = Lag()
    assert [lag.after(packet(n), 50 + 0.25 * n, awaited=False) for n in range(101)][-1] == pytest.approx(15)
    assert lag.after(packet(101), 80, awaited=True) == 0
    # A clock that starts again has lost nothing.
    assert lag.after(packet(0), 80.1, awaited=False) == pytest.approx(0.1)


def read_with_naps(size):
    """How late each packet is read, if each arrives on time, and how often the reader wakes."""
    naps, now, late, wakings = Naps(), 0.0, [], 0
    for number in range(400):
        waited = max(number / 10 - now, 0)
        late.append((now := now + waited) - number / 10)
        now += (nap := naps.after(packet(number, size), now, waited, 0.7))
        wakings += (waited > 0) + (nap > 0)
    return late, wakings


def test_naps_spare_wakings_and_delay_no_key_frame():
    late, wakings = read_with_naps(1000)
    assert wakings < 160 and max(late) == pytest.approx(0.7) and max(late[::20]) == pytest.approx(0)
    # At 4 Mbit/s, a nap leaves no more than a packet unread.
    assert max(read_with_naps(50_000)[0]) < 0.1


def test_a_reader_that_is_behind_does_not_nap():
    naps = Naps()
    assert not any(naps.after(packet(number), number / 1000, 0.001, 0.7) for number in range(100))
