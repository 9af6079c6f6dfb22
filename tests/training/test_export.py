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
import onnxruntime, torch
score, laplacian = (torch.export.load(name).module() for name in ("score.pt2", "laplacian.pt2"))
session = onnxruntime.InferenceSession("score.onnx")
outputs = []
for x, sigma, probe in torch.load("inputs.pt"):
    (onnx,) = session.run(None, {"x": x.numpy(), "sigma": sigma.numpy()})
    outputs.append((score(x, sigma), laplacian(x, sigma, probe), torch.tensor(onnx)))
torch.save(outputs, "outputs.pt")
"""


@pytest.mark.parametrize("site", ["trained_video", "trained_tables"])
def test_exported_heads_match_the_model(site, request, tmp_path):
    pytest.importorskip("onnxscript")
    folder = request.getfixturevalue(site)
    assert scusum("export", folder / "site.yaml", "calm", "--out", tmp_path).exit_code == 0
    shape = json.loads((tmp_path / "export.json").read_text())["shapes"]["x"][1:]
    torch.manual_seed(0)
    inputs = [(torch.rand(n, *shape), 0.05 + torch.rand(n) / 3, torch.randn(n, *shape).sign()) for n in (1, 7)]
    torch.save(inputs, tmp_path / "inputs.pt")
    subprocess.run([sys.executable, "-c", STRANGER], cwd=tmp_path, check=True)

    network = load_regime(folder / "checkpoints/calm").network
    for (x, sigma, probe), (score, laplacian, onnx) in zip(inputs, torch.load(tmp_path / "outputs.pt"), strict=True):
        # Forward mode, where the export traces reverse mode.
        expected, product = torch.func.jvp(lambda x, sigma=sigma: network.score(x, sigma), (x,), (probe,))
        for exported in (score, onnx):
            assert (exported - expected).abs().max() < 1e-4 * expected.abs().max()
        assert laplacian.tolist() == pytest.approx((product * probe).flatten(1).sum(1).tolist(), rel=1e-3)


def test_a_head_that_fails_its_check_is_not_kept(trained_tables, tmp_path, monkeypatch):
    monkeypatch.setattr(export, "TOLERANCE", -1)
    assert "differs from the model" in refusal("export", trained_tables / "site.yaml", "calm", "--out", tmp_path)
    assert list(tmp_path.iterdir()) == []
