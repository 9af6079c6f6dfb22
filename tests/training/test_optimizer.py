import copy

import numpy as np
import pytest
import torch
from scenes import scene

from scusum.site.schema import Training
from scusum.sources.preprocessing import Preprocessing
from scusum.storage import fingerprint
from scusum.training.fit import Hooks, fit
from scusum.training.optimizer import BETAS, build_optimizer, orthogonalised
from scusum.training.presets import PRESETS, load_recipe
from scusum.training.split import Split

SMALL = load_recipe(Training(), PRESETS, table=False)


@pytest.mark.parametrize("shape", [(16, 144), (48, 8), (1, 5)])
@pytest.mark.parametrize("scale", [1e-4, 1.0, 1e6])
def test_a_step_keeps_the_gradients_directions_and_evens_out_their_sizes(shape, scale):
    generator = torch.Generator().manual_seed(0)
    left, sizes, right = torch.linalg.svd(torch.randn(shape, generator=generator), full_matrices=False)
    uneven = left * torch.logspace(0, -1.5, len(sizes)) @ right
    found = left.T @ orthogonalised(scale * uneven) @ right.T
    assert found.diagonal().min() > 0.65 and found.diagonal().max() < 1.25
    torch.testing.assert_close(found, found.diagonal().diag(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("fused", [False, True])
def test_convolutions_step_as_in_torchs_muon_and_the_rest_as_in_adamw(fused):
    torch.manual_seed(0)
    layers = torch.nn.Sequential(torch.nn.Conv2d(4, 8, 3), torch.nn.Linear(3, 3)).to(memory_format=torch.channels_last)
    weight, *rest = layers.parameters()
    start, matrix = weight.detach().flatten(1).clone(), weight.detach().flatten(1).clone().requires_grad_()
    others, rate = copy.deepcopy(rest), SMALL.learning_rate
    ours = build_optimizer([layers], SMALL, fused)
    theirs = (
        torch.optim.Muon([matrix], rate, 0.01, BETAS[0], adjust_lr_fn="match_rms_adamw"),
        torch.optim.AdamW(others, rate, BETAS),
    )
    for step in range(6):
        for own, other in zip((weight, *rest), (matrix, *others), strict=True):
            own.grad = torch.randn_like(own)
            other.grad = own.grad.reshape(other.shape).clone()
        for each in (ours, *theirs):
            each.step()
        if step == 2:
            saved, ours = ours.state_dict(), build_optimizer([layers], SMALL, fused)
            ours.load_state_dict(saved)
    # torch's works in bf16.
    assert (weight.flatten(1) - matrix).norm() < 0.03 * (matrix - start).norm()
    torch.testing.assert_close(rest, others)


@pytest.mark.slow
def test_muon_learns_a_scene_in_fewer_steps_than_adamw():
    frames = np.stack(scene(("calm", 96)))[:, 8:40, 16:48]

    def loss(optimizer, steps, rate):
        recipe = SMALL.model_copy(update={"optimizer": optimizer, "steps": steps, "learning_rate": rate})
        split, training = Split([frames[:64]], [frames[64:]]), Training(precision="32")
        return fit(split, Preprocessing(), recipe, training, Hooks()).card.held_out_loss

    assert loss("muon", 30, SMALL.learning_rate) < loss("adamw", 60, 0.004)


def test_a_preset_file_that_names_no_optimizer_keeps_adamw_and_its_fingerprint(tmp_path):
    text = (PRESETS / "small.yaml").read_text()
    (tmp_path / "own.yaml").write_text("".join(each for each in text.splitlines(True) if "optimizer" not in each))
    own = load_recipe(Training(preset="own.yaml"), tmp_path, table=False)
    assert type(build_optimizer([torch.nn.Conv2d(1, 1, 1)], own, False)) is torch.optim.AdamW
    released = "widths depth steps batch_size learning_rate sigma_range average_decay validate_every"
    assert [*own.model_dump()] == released.split() and fingerprint(own.model_dump()) != fingerprint(SMALL.model_dump())
    assert (own.steps_worth(150), SMALL.steps_worth(150), SMALL.steps_worth(10**6)) == (150, 37, SMALL.steps)
