"""Exported heads, loaded in a process that cannot import scusum."""

import json
import subprocess
import sys

import pytest
import torch
from sessions import refusal, scusum

from scusum import load_regime
from scusum.training import export

STRANGER = """
import sys
sys.modules["scusum"] = None
import torch
score, laplacian = (torch.export.load(f"{sys.argv[1]}/{name}.pt2").module() for name in ("score", "laplacian"))
torch.save([(score(*each[:2]), laplacian(*each)) for each in torch.load("inputs.pt")], "outputs.pt")
"""


@pytest.fixture
def exported(made_once, request):
    """Gives the folder of a trained site's exported heads, and the shape of one observation."""

    def exported(site):
        path = request.getfixturevalue(site) / "site.yaml"

        def make(folder):
            assert scusum("export", path, "calm", "--out", folder).exit_code == 0

        folder = made_once(f"exported-{site}", make)
        return folder, json.loads((folder / "export.json").read_text())["shapes"]["x"][1:]

    return exported


def examples(shape):
    torch.manual_seed(0)
    return [(torch.rand(n, *shape), 0.05 + torch.rand(n) / 3, torch.randn(n, *shape).sign()) for n in (1, 7)]


@pytest.mark.slow
@pytest.mark.parametrize("site", ["trained_video", "trained_tables"])
def test_exported_heads_match_the_model(site, exported, request, tmp_path):
    folder, shape = exported(site)
    torch.save(inputs := examples(shape), tmp_path / "inputs.pt")
    subprocess.run([sys.executable, "-c", STRANGER, folder], cwd=tmp_path, check=True)

    network = load_regime(request.getfixturevalue(site) / "checkpoints/calm").network
    for (x, sigma, probe), (score, laplacian) in zip(inputs, torch.load(tmp_path / "outputs.pt"), strict=True):
        # Forward mode, where the export traces reverse mode.
        expected, product = torch.func.jvp(lambda x, sigma=sigma: network.score(x, sigma), (x,), (probe,))
        assert (score - expected).abs().max() < 1e-4 * expected.abs().max()
        assert laplacian.tolist() == pytest.approx((product * probe).flatten(1).sum(1).tolist(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("site", ["trained_video", "trained_tables"])
def test_exported_heads_move_to_another_device(site, exported):
    folder, shape = exported(site)
    x, sigma = torch.empty(3, *shape, device="meta"), torch.empty(3, device="meta")
    for name, inputs, result in (("score", (x, sigma), x), ("laplacian", (x, sigma, x), sigma)):
        program = torch.export.load(folder / f"{name}.pt2")
        # The meta device lets some tensors of the processor pass, such as indices, which a GPU would have to fetch.
        assert not [node.target for node in program.graph.nodes if node.kwargs.get("device")]
        assert program.module().to("meta")(*inputs).shape == result.shape


@pytest.mark.slow
@pytest.mark.parametrize("site", ["trained_video", "trained_tables"])
def test_the_onnx_head_matches_the_model(site, exported, request):
    for name in ("onnx", "onnxscript", "onnxruntime"):
        onnxruntime = pytest.importorskip(name, reason="the onnx extra is not installed")
    folder, shape = exported(site)
    network = load_regime(request.getfixturevalue(site) / "checkpoints/calm").network
    session = onnxruntime.InferenceSession(folder / "score.onnx")
    for x, sigma, _ in examples(shape):
        (score,), expected = session.run(None, {"x": x.numpy(), "sigma": sigma.numpy()}), network.score(x, sigma)
        assert (torch.tensor(score) - expected).abs().max() < 1e-4 * expected.abs().max()


def test_a_head_that_fails_its_check_is_not_kept(trained_tables, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "TOLERANCE", -1)
    assert "differs from the model" in refusal("export", trained_tables / "site.yaml", "calm", "--out", tmp_path)
    assert list(tmp_path.iterdir()) == []
