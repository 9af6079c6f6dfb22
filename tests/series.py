"""Simulated evidence, and calibrating `unknown` on it as the product does."""

import math

import numpy as np
from scipy.signal import lfilter

from scusum.detection.increments.speeds import fit_speeds


def autoregressive(correlation, shape, generator):
    """Stationary, with unit variance."""
    noise = generator.standard_normal(np.add(shape, (0, 100)))
    return lfilter([math.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 100:]


def mean_run_length(increments, threshold):
    """By the plain recursion, over rows that restart at each alarm. Any third axis holds a row's several statistics."""
    increments = np.atleast_3d(increments)
    statistics, alarms = np.zeros_like(increments[:, 0]), 0
    for column in increments.swapaxes(0, 1):
        statistics = np.maximum(statistics + column, 0)
        alarms += np.count_nonzero(crossed := statistics.max(1) >= threshold)
        statistics[crossed] = 0
    return increments[..., 0].size / max(alarms, 1)


def unknown_increments(normal, threshold):
    """For one sign: a function from its evidence to the increments at each speed, along a new last axis."""
    speeds, _ = fit_speeds(normal[None], 0, threshold)
    return lambda evidence: speeds(np.reshape(evidence, (-1, 1)))[1].reshape(*np.shape(evidence), -1)
