"""Training regimes on arrays, for the Python API."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scusum.errors import ScusumError
from scusum.scores.modes import plain_torch
from scusum.site.schema import Training
from scusum.sources.in_memory.conversion import as_batches
from scusum.sources.preprocessing import Preprocessing
from scusum.training.fit import Hooks, fit
from scusum.training.footage import LEAST_OBSERVATIONS
from scusum.training.presets import load_recipe
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import set_aside


@plain_torch()
def train_regimes(
    samples: Mapping[str, Any], *, preset: str = "small", steps: int | None = None, seed: int = 0
) -> dict[str, TrainedRegime]:
    """Learn a score network from each regime's vectors, of shape (observations, dimensions) in time order.

    All are standardised by the first regime, so that they can be compared. Calibrate on other data than this.

    Args:
        samples: Each regime's observations, by its name.
        preset: `"small"`, `"full"` for a GPU, or the path of a preset file.
        steps: Training steps for each regime, in place of the preset's.
        seed: Of the first weights, the batches and the noise.

    Example:
        >>> rows = np.random.default_rng(0).normal(20, 2, (300, 3))
        >>> scusum.train_regimes({"calm": rows}, steps=2)["calm"].card.architecture.shape
        (3,)
    """
    arrays, columns = as_batches(samples)
    for name, array in arrays.items():
        alike = array.ndim == 2 and array.shape[1:] == next(iter(arrays.values())).shape[1:]
        if not alike or len(array) < 3 * LEAST_OBSERVATIONS:
            raise ScusumError(
                f"regime '{name}': got shape {array.shape}. Give values as (observations, dimensions), "
                f"at least {3 * LEAST_OBSERVATIONS} observations, and the same dimensions for every regime."
            )
    training = Training(preset=preset, steps=steps, seed=seed)
    recipe = load_recipe(training, Path.cwd(), table=True)
    splits = {name: set_aside([array]) for name, array in arrays.items()}
    reference = next(iter(splits.values()), None)
    return {
        name: fit(split, Preprocessing(None, columns=columns), recipe, training, Hooks(), reference)
        for name, split in splits.items()
    }
