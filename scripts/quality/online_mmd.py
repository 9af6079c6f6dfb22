"""Prints where alibi-detect's online MMD alarms. It runs in an environment of its own, without scusum."""

import json
import sys

import numpy as np
import torch
from alibi_detect.cd import MMDDriftOnline

reference, observations, run_length = np.load(sys.argv[1]).values()
torch.manual_seed(0)
torch.set_num_threads(1)
np.random.seed(0)
detector = MMDDriftOnline(
    reference.astype(np.float32),
    float(run_length),
    window_size=10,
    backend="pytorch",
    n_bootstraps=10_000,
    verbose=False,
)
alarms = []
for place, observation in enumerate(observations.astype(np.float32)):
    if detector.predict(observation, return_test_stat=False)["data"]["is_drift"]:
        alarms.append(place)
        detector.reset_state()
print(json.dumps(alarms))
