"""Estimators against closed forms, and the fast path against the plain one."""

import numpy as np
import pytest
import torch
from scenes import scene
from scipy.ndimage import uniform_filter
from scipy.stats import multivariate_normal

from scusum import LogDensity, load_regime, train_regimes
from scusum.readings import READING, Measures, Pass
from scusum.scores import comparison, hyvarinen
from scusum.scores.closed_form import GaussBernoulliRBM, GaussianMixture
from scusum.scores.displacement import Displacement
from scusum.scores.noise import NoiseBank, noise_keys
from scusum.scores.quantized import int8_available
from scusum.scores.scorer import Scorer, Scoring
from scusum.site.yaml_file import read_yaml
from scusum.sources.past import past_of_frames
from scusum.training.presets import PRESETS, Preset
from scusum.training.saved_model import Architecture

COVARIANCE = np.array([[1.0, 0.5, 0.1], [0.5, 0.8, -0.2], [0.1, -0.2, 0.6]])
GAUSSIAN = GaussianMixture(np.ones(1), np.array([[1.0, -1, 0]]), COVARIANCE)
MIXTURE = GaussianMixture(np.array([0.3, 0.7]), np.array([[1.0, -1, 0], [-1, 0.5, 1]]), COVARIANCE)
CPU, SIGMA, DRAWS = torch.device("cpu"), 0.5, 400_000
POINTS = np.random.default_rng(0).standard_normal((4, 3))
CALM, VAN = Pass("calm", 0.05), Pass("van", 0.05)
MOVING = Pass("calm", 0.05, motion=True)
EVERYTHING = Measures.FIT | Measures.CELLS
PASSES = dict.fromkeys((CALM, VAN), EVERYTHING)


def closed_form(model, x):
    """S_H = Δp / p - ½‖∇p / p‖², from the densities of the components."""
    covariance = model.covariance + SIGMA**2 * np.eye(3)
    precision = np.linalg.inv(covariance)
    shares = np.array(
        [w * multivariate_normal(mean, covariance).pdf(x) for w, mean in zip(model.weights, model.means, strict=True)]
    )
    shares /= shares.sum(0)
    pulls = (model.means[:, None] - x) @ precision
    return (shares * ((pulls**2).sum(2) - np.trace(precision))).sum(0) - ((shares[..., None] * pulls).sum(0) ** 2).sum(
        1
    ) / 2


def levels(x, sigma=SIGMA):
    return torch.full((len(x),), sigma, dtype=x.dtype)


@pytest.mark.parametrize("model", [GAUSSIAN, MIXTURE], ids=["gaussian", "mixture"])
class TestEstimators:
    def test_exact(self, model):
        x = torch.tensor(POINTS)
        assert hyvarinen.exact(model, x, levels(x)).numpy() == pytest.approx(closed_form(model, POINTS))

    def test_hutchinson(self, model):
        # The mean over all eight sign patterns is the trace itself.
        x, signs = torch.tensor(POINTS), torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * 3)
        estimate = hyvarinen.hutchinson(model, x, levels(x), signs[:, None].expand(8, 4, 3))
        assert estimate.numpy() == pytest.approx(closed_form(model, POINTS))

    def test_one_pass(self, model):
        noise = np.random.default_rng(1).standard_normal((DRAWS, 3))
        x = torch.tensor(POINTS[:1]).expand(DRAWS, 3)
        estimates = hyvarinen.one_pass(model, x, levels(x), torch.tensor(noise)).numpy()
        differences = estimates - closed_form(model, POINTS[0] + SIGMA * noise)
        assert abs(differences.mean()) < 4 * differences.std() / DRAWS**0.5 < 0.05

    @pytest.mark.parametrize("estimator", ["exact", "hutchinson", "one_pass"])
    def test_through_the_scorer(self, model, estimator):
        x = np.repeat(POINTS[:1], 20_000, axis=0)
        scorer = Scorer({"m": model}, Scoring(estimator, probes=4), CPU)
        (readings,) = scorer.read(x, noise_keys("a", np.arange(len(x))), {Pass("m", SIGMA): Measures.NONE}).values()
        estimates = readings["hyvarinen"]
        noisy = POINTS[0] + SIGMA * np.random.default_rng(1).standard_normal((DRAWS, 3))
        assert estimates.mean() == pytest.approx(closed_form(model, noisy).mean(), abs=0.06)


def test_the_rbm_its_mixture_and_its_energy_agree():
    generator = np.random.default_rng(0)
    machine = GaussBernoulliRBM(*(generator.standard_normal(shape) for shape in ((10, 5), 10, 5)))
    weights, visible, hidden = map(torch.tensor, (machine.weights, machine.visible, machine.hidden))
    energy = LogDensity(
        lambda x: torch.log1p(torch.exp(x @ weights + hidden)).sum(1) - (x - visible).square().sum(1) / 2
    )
    x = torch.tensor(machine.mixture().sample(20_000, generator))
    scores = [hyvarinen.exact(model, x[:20], levels(x[:20], 0)) for model in (machine, machine.mixture(), energy)]
    assert torch.allclose(scores[0], scores[1]) and torch.allclose(scores[0], scores[2])
    # Samples of the right law have a mean score of zero.
    assert machine.score(x, levels(x, 0)).mean(0).abs().max() < 0.03


def test_noise_is_standard_and_depends_only_on_seed_stream_and_index():
    def draw(seed, stream, indices):
        return NoiseBank(seed, (64, 64), CPU, torch.float32).draw(noise_keys(stream, np.array(indices))).flatten(1)

    many = draw(0, "a", range(200))
    assert torch.equal(many[[7, 3]], draw(0, "a", [7, 3]))
    assert (float(many.mean()), float(many.std())) == pytest.approx((0, 1), abs=0.01)
    others = torch.cat([many[:20], draw(1, "a", [0]), draw(0, "b", [0])])
    assert (torch.corrcoef(others) - torch.eye(22)).abs().max() < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(("model", "steps", "tolerance"), [(GAUSSIAN, 200, 0.01), (MIXTURE, 800, 0.03)])
def test_a_trained_network_recovers_the_score(model, steps, tolerance):
    generator = np.random.default_rng(0)
    # Far apart, so that no Gaussian comes near the mixture's score.
    model = GaussianMixture(model.weights, 2 * model.means, model.covariance)
    network = train_regimes({"m": model.sample(30_000, generator)}, steps=steps)["m"].network
    unit, origin = network.unit.numpy(), network.origin.numpy()
    standard = GaussianMixture(model.weights, (model.means - origin) / unit, model.covariance / np.outer(unit, unit))
    x = torch.tensor(standard.sample(2000, generator) + SIGMA * generator.standard_normal((2000, 3))).float()
    truth = standard.score(x, levels(x))
    assert (network.score(x, levels(x)) - truth).square().sum() / truth.square().sum() < tolerance


@pytest.fixture(scope="module")
def networks(trained_video):
    return {name: load_regime(trained_video / "checkpoints" / name).network for name in ("calm", "van")}


@pytest.fixture(scope="module")
def motion(trained_video):
    return {"calm": load_regime(trained_video / "checkpoints/calm").motion}


@pytest.fixture(scope="module")
def frames():
    return np.stack(scene(("calm", 20), ("van", 20), seed=9)), noise_keys("a", np.arange(40))


def evidence(networks, frames, scoring, device=CPU):
    readings = Scorer(networks, scoring, device).read(*frames, PASSES)
    return readings[CALM]["hyvarinen"] - readings[VAN]["hyvarinen"]


@pytest.mark.parametrize(
    "scoring", [Scoring(arithmetic="int8"), Scoring(arithmetic="bf16"), Scoring("hutchinson")], ids=str
)
def test_every_way_of_scoring_frames_gives_the_same_evidence(networks, frames, scoring):
    if scoring.arithmetic == "int8" and not int8_available():
        pytest.skip("this processor has no 8-bit kernels")
    plain = evidence(networks, frames, Scoring())
    assert plain[:20].max() < 0 < plain[20:].min()
    assert evidence(networks, frames, scoring) == pytest.approx(plain, rel=0.1)


@pytest.mark.parametrize(
    "device",
    ["meta", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device"))],
)
def test_a_batch_stays_on_its_device_without_waiting_for_it(networks, motion, frames, device):
    # A meta tensor has no values, so any copy back or stray CPU tensor raises.
    for scoring in (Scoring(), Scoring("hutchinson")):
        scorer, passes = Scorer(networks, scoring, torch.device(device), motion), PASSES | {MOVING: EVERYTHING}
        passes[next(iter(passes))] = EVERYTHING | Measures.PLACES
        readings = scorer.read_batch(*frames, passes, past_of_frames(frames[0]))
        assert (readings.device.type, readings.shape) == (device, (40, 3 * READING.itemsize // 8 + 9 * 16**2 + 13**2))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
@pytest.mark.parametrize("arithmetic", ["float32", "bf16"])
def test_cuda_gives_the_processors_evidence(networks, frames, arithmetic):
    on_device = evidence(networks, frames, Scoring(arithmetic=arithmetic), torch.device("cuda"))
    assert on_device == pytest.approx(evidence(networks, frames, Scoring()), rel=0.05)


def test_the_batch_shrinks_when_memory_runs_out(networks, frames):
    class Cramped(Scorer):
        def read_batch(self, observations, *arguments):
            if len(observations) > 5:
                raise torch.OutOfMemoryError
            return super().read_batch(observations, *arguments)

    cramped = Cramped(networks, Scoring(), CPU)
    expected = Scorer(networks, Scoring(), CPU).read(*frames, PASSES)
    found = cramped.read(*frames, PASSES)
    assert all(found[each]["hyvarinen"] == pytest.approx(expected[each]["hyvarinen"], rel=1e-4) for each in PASSES)
    assert cramped.batch_size == 4


def test_the_full_preset_builds_and_quantizes(frames):
    recipe = Preset.model_validate(read_yaml(PRESETS / "full.yaml")[0]).frames
    network = Architecture("unet", (64, 64, 3), recipe.widths, recipe.depth).build()
    x = network.encode(torch.from_numpy(frames[0][:2]))
    torch.nn.init.normal_(network.head.weight, std=0.1, generator=torch.Generator().manual_seed(0))
    network.adapt(x)
    network.record_activation_peaks(
        x + 0.05 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0)), levels(x, 0.05)
    )
    plain, fast = (
        Scorer({"m": network}, Scoring(arithmetic=each), CPU).read(
            frames[0][:2], frames[1][:2], {Pass("m", 0.05): EVERYTHING}
        )
        for each in ("float32", "int8" if int8_available() else "bf16")
    )
    assert fast[Pass("m", 0.05)]["log_error"] == pytest.approx(plain[Pass("m", 0.05)]["log_error"], abs=0.05)


def test_the_conditional_score_is_of_the_new_frame_alone(networks, motion, frames):
    (values, keys), network = frames, motion["calm"]
    past = past_of_frames(values)

    def read(scoring):
        return Scorer(networks, scoring, CPU, motion).read(values, keys, {MOVING: EVERYTHING}, past)[MOVING]

    x = network.encode(torch.from_numpy(values), torch.from_numpy(past))
    assert 255 * x[5, 0].numpy() / 4 == pytest.approx(
        np.clip(past[6, 1] - past[5, 1].astype(int), -63.75, 63.75), abs=1.01
    )
    assert not network.score(x, levels(x, 0.05))[:, 1:].any()
    plain = read(Scoring())
    assert plain["log_error"].argmax() in (20, 21)
    fast = read(Scoring(arithmetic="int8" if int8_available() else "bf16"))
    assert fast["log_error"] == pytest.approx(plain["log_error"], abs=0.1)
    assert read(Scoring("hutchinson"))["hyvarinen"].mean() == pytest.approx(plain["hyvarinen"].mean(), rel=0.05)


def test_the_cells_against_scipy():
    x, memory = np.random.default_rng(0).uniform(0, 1, (2, 2, 3, 64, 64))
    memory[..., :32] = x[..., :32] / 2 - 0.03

    def cells(planes, size=16):
        return planes.reshape(2, planes.shape[1] // size, size, -1, size).mean((2, 4))

    logarithms = (np.log(np.average(each, 1, [1, 2, 1]).clip(0) + 0.06) for each in (x, memory))
    seen, remembered = (each - uniform_filter(each, (1, 3, 3), mode="nearest") for each in logarithms)
    own, other = cells(seen**2), cells(remembered**2)
    detail = comparison.fine_detail(torch.tensor(x))
    correlations, losses = (
        each.numpy().reshape(2, 4, 4) for each in comparison.structure(detail, torch.tensor(memory))[:2]
    )
    coarser = np.abs(uniform_filter(seen, (1, 2, 2))[:, 1:, 1:]).sum((1, 2))
    assert comparison.softness(detail).numpy() == pytest.approx(
        np.log((coarser + 0.5) / (np.abs(seen).sum((1, 2)) + 1))
    )
    assert correlations == pytest.approx(cells(seen * remembered) / np.sqrt((own + 1e-5) * (other + 1e-5)))
    assert losses == pytest.approx(np.log((other + 1e-4) / (own + 1e-4)))
    # Half the light leaves the structure as it was.
    assert correlations[..., 0].min() > 0.99 and np.abs(correlations[..., 3]).max() < 0.25
    errors = np.sqrt(cells(cells((x**2).sum(1), 4) ** 2, 4))
    assert comparison.cell_errors(comparison.patch_errors(torch.tensor(x))).numpy() == pytest.approx(
        errors.reshape(2, 16)
    )


def test_displacement_is_the_gain_in_correlation_of_a_shift_whatever_the_light():
    mean = torch.rand(1, 3, 64, 64, generator=torch.Generator().manual_seed(0))
    shifts = [(0, 0), (0, 1), (-4, 3), (0, 9)]
    frames = torch.cat([light * mean.roll(shift, (2, 3)) for light in (1, 0.4) for shift in shifts])
    # White noise less its 3×3 mean has a correlation of -1/6 with itself a pixel on, and of 1/24 two pixels on.
    expected = [1 / 24 - 1, 1 + 1 / 6, 1, 0.08] * 2
    assert Displacement(mean)(comparison.fine_detail(frames)).tolist() == pytest.approx(expected, abs=0.09)
