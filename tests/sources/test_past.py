"""The past of a stream, one observation at a time and for a whole stretch."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scusum.sources.past import FramePast, RowPast, past_of_frames, past_of_rows
from scusum.training.split import WithPast


def test_the_averages_and_the_unchanged_rows_by_hand():
    past = past_of_rows(np.array([[8.0], [1], [1], [1], [2]]))[..., 0]
    assert past[2].tolist() == pytest.approx([(1 + 8 * 3 / 4) / (1 + 3 / 4), (1 + 8 * 31 / 32) / (1 + 31 / 32), 1])
    assert past[:, 2].tolist() == [0, 0, 1, 2, 0]


@given(st.integers(0, 1000), st.integers(1, 59))
def test_a_stream_of_rows_has_the_past_of_its_stretch_through_a_resume(seed, cut):
    rows, past = 1e5 + np.random.default_rng(seed).integers(3, size=(60, 2)), RowPast()
    found = [past.advance(row) for row in rows[:cut]]
    past = RowPast(past.saved())
    assert np.array(found + [past.advance(row) for row in rows[cut:]]) == pytest.approx(past_of_rows(rows), abs=1e-6)


@given(st.integers(0, 9), st.integers(1, 10))
def test_a_stream_of_frames_has_the_past_of_its_stretch_however_that_is_cut(start, length):
    frames, past, found = (
        np.arange(10, dtype=np.uint8)[:, None, None, None] * np.ones((4, 4, 3), np.uint8),
        FramePast(),
        [],
    )
    for frame in frames:
        found.append(past.advance(frame)[:, 0, 0].tolist())
        past = FramePast(past.saved())
    later = [[n - 2, n - 1] for n in range(2, 10)]
    assert found == [[0, 0], [0, 0], *later] and past_of_frames(frames)[..., 0, 0].tolist() == [[2, 1], [1, 0], *later]
    part = np.asarray(WithPast(frames, 0, 10)[start : start + length])
    assert part[:, 0, 0, 3:].tolist() == [[2, 1], [1, 0], *later][start : start + length]


@given(st.integers(0, 1000))
def test_an_absent_sensor_has_the_averages_of_its_own_readings(seed):
    generator, past = np.random.default_rng(seed), RowPast()
    rows = generator.integers(3, size=(40, 2)).astype(float)
    rows[absent := generator.random(40) < 0.3, 1] = np.nan
    for found in (past_of_rows(rows), np.array([past.advance(row) for row in rows])):
        assert found[..., 0] == pytest.approx(past_of_rows(rows[:, :1])[..., 0])
        assert found[~absent, :2, 1] == pytest.approx(past_of_rows(rows[~absent, 1:])[:, :2, 0])
