"""Training regimes on arrays, for the Python API."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np
from torch import nn

from scusum.errors import ScusumError, suggest
from scusum.scores.modes import plain_torch
from scusum.scores.network_code import NetworkCode
from scusum.scores.returns import Returns
from scusum.site.schema import Training
from scusum.sources.in_memory.conversion import as_batches
from scusum.sources.preprocessing import SIZE, Preprocessing
from scusum.training.fit import Hooks, fit
from scusum.training.footage import LEAST_OBSERVATIONS
from scusum.training.outliers import warn_of_outliers
from scusum.training.presets import load_recipe
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import set_aside


@plain_torch()
def train_regimes(
    samples: Mapping[str, Any],
    *,
    preset: str = "small",
    steps: int | None = None,
    seed: int = 0,
    network: Callable[..., nn.Module] | nn.Module | None = None,
    returns: Returns = "correction",
) -> dict[str, TrainedRegime]:
    """Learn a score network from each regime's rows or frames, in time order.

    Rows have shape (observations, dimensions), and all are standardised by the first regime, so that they can be
    compared. Frames are RGB in uint8, of shape (observations, 64, 64, 3), and the other regimes' networks start from
    the first's. Calibrate on other data than this.

    Args:
        samples: Each regime's observations, by its name.
        preset: `"small"`, `"full"` for a GPU, or the path of a preset file.
        steps: Training steps for each regime, in place of the preset's.
        seed: Of the first weights, the batches and the noise.
        network: A torch module of yours to train a copy of, or a class or function that makes one.
        returns: What that module returns: a `"correction"` to the regime's Gaussian, or the whole `"score"`.

    Example:
        >>> rows = np.random.default_rng(0).normal(20, 2, (300, 3))
        >>> scusum.train_regimes({"calm": rows}, steps=2)["calm"].card.architecture.shape
        (3,)
    """
    arrays, columns = as_batches(samples, partial=True)
    for name, array in arrays.items():
        frames = array.shape[1:] == (SIZE, SIZE, 3) and array.dtype == np.uint8
        if not (frames or array.ndim == 2):
            raise ScusumError(
                f"regime '{name}': got shape {array.shape}. Give rows as (observations, dimensions), or RGB frames "
                f"in uint8 as (observations, {SIZE}, {SIZE}, 3); resize larger ones by area."
            )
        if array.shape[1:] != next(iter(arrays.values())).shape[1:] or len(array) < 3 * LEAST_OBSERVATIONS:
            raise ScusumError(
                f"regime '{name}': got shape {array.shape}. Give at least {3 * LEAST_OBSERVATIONS} observations, "
                "and the same dimensions for every regime."
            )
    if returns not in get_args(Returns):
        raise ScusumError(f"returns: cannot be {returns!r}. {suggest(str(returns), get_args(Returns))}")
    given = None if network is None else (NetworkCode.given(network), returns)
    table = all(array.ndim == 2 for array in arrays.values())
    for name, array in [*arrays.items()][:1] if table else ():
        warn_of_outliers(f"regime '{name}'", array, columns)
    training = Training(preset=preset, steps=steps, seed=seed)
    recipe = load_recipe(training, Path.cwd(), table)
    splits = {name: set_aside([array]) for name, array in arrays.items()}
    reference = next(iter(splits.values()), None)
    regimes: dict[str, TrainedRegime] = {}
    for name, split in splits.items():
        normal = None if table else next(iter(regimes.values()), None)
        preprocessing = Preprocessing(None, columns=columns)
        regimes[name] = fit(split, preprocessing, recipe, training, Hooks(), reference, normal, given)
    return regimes
