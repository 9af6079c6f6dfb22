"""A camera's first guard, which watches above all for tampering while its networks are trained.

An untrained network is a Wiener filter about the mean frame, and that is enough to show a covered, turned or blurred
camera. A guard is never saved: it is made again in seconds, and so nothing can take it for a trained model.
"""

import math
from dataclasses import replace

import torch

from scusum.detection.evidence.interface import UNKNOWN
from scusum.planning.setup import Setup
from scusum.planning.stream_plans import plan_streams
from scusum.planning.stream_setup import StreamSetup
from scusum.site.schema import Adapt, Site
from scusum.training.footage import RegimeFootage
from scusum.training.presets import load_recipe
from scusum.training.saved_model import Architecture, ModelCard, TrainedRegime
from scusum.training.split import spread_sample

# Its layers add nothing until they are trained, so it has as few as a network can.
WIDTHS, SAMPLE_FRAMES = (4,), 512


def _untrained_model(footage: RegimeFootage) -> TrainedRegime:
    site, sample = footage.site, torch.from_numpy(spread_sample(footage.decode()[0].training, SAMPLE_FRAMES))
    architecture = Architecture("unet", tuple(sample.shape[1:]), WIDTHS, 1)
    network = architecture.build().eval().requires_grad_(False)
    network.adapt(network.encode(sample))
    sigmas = load_recipe(site.training, site.path.parent, False).sigma_range
    card = ModelCard(architecture, footage.preprocessing, sigmas, math.nan, weights_sha256=footage.fingerprint)
    return TrainedRegime(card, network)


def first_guard(site: Site, name: str) -> StreamSetup:
    """It watches for `unknown` alone, and does not adapt."""
    stream = site.streams[name].model_copy(update={"changes": [UNKNOWN]})
    own = site.model_copy(update={"streams": {name: stream}, "adapt": Adapt(enabled=False)})
    model = _untrained_model(RegimeFootage.find(own, stream.normal))
    plans = plan_streams(own, {stream.normal: model.card.preprocessing})
    setup = replace(Setup.without_streams(own, print, ()), models={stream.normal: model}, streams=plans, guard=True)
    return setup.ready(setup.calibration_from(setup.fit({})))[name]
