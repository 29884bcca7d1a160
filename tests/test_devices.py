"""Tensors without values, as compilers use them, pass through the layer and rollouts."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torchdmd import DMDLayer, LowRankDMD, functional


@pytest.mark.parametrize("per_sample", [False, True])
def test_fake_tensors_find_no_stray_cpu_tensor_in_the_layer(per_sample):
    with FakeTensorMode():
        with torch.device("meta"):
            layer = DMDLayer(4, 2, per_sample=per_sample)
        history = torch.empty(3, 9, 4, device="meta", requires_grad=True)
        layer(history, 3).sum().backward()
        assert history.grad.device.type == layer.eval()(history, 3).device.type == "meta"


def test_fake_tensors_find_no_stray_cpu_tensor_in_a_rollout():
    dmd = LowRankDMD(2, center=True).fit(torch.randn(20, 4)).to("meta")
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(2, 3, 4, device="meta")
        results = [dmd(x, 5), dmd.at(x, 9), *functional.fit(x, x, 2, x[:, 0, 0])]
    assert {result.device.type for result in results} == {"meta"}


def test_what_a_container_has_used_counts_against_its_limit(tmp_path, monkeypatch):
    from torchdmd._support import memory

    files = {"max": "1000\n", "current": "900\n", "stat": "active_file 30\ninactive_file 20\n"}
    for name, text in files.items():
        (tmp_path / f"memory.{name}").write_text(text)
    container = (tmp_path / "memory.max", "memory.current", "inactive_file")
    monkeypatch.setattr(memory, "_CONTAINERS", [container])
    assert memory.available() == 150
