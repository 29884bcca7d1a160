"""One of two processes on loopback: `distributed_worker.py RANK FOLDER`. It prints what passed."""

import os
import sys

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torchdmd
from tests.helpers import randn, relative, waves
from torchdmd import DMDLayer, LowRankDMD


def space(rank, folder):
    ours = slice(0, 7) if rank == 0 else slice(7, None)
    for noise, ridge, phase in ((0.01, "auto", 1), (0.0, 0.0, 1), (0.0, 1e-6, 1 + 2j)):
        data = waves(30, 6000, noise=noise)[0] * phase + 1
        one = LowRankDMD(5, ridge, center=True).fit(data)
        shard = LowRankDMD(5, ridge, center=True).fit(data[:, ours], shard="space")
        assert relative(shard(data[0, ours], 4), one(data[0], 4)[:, ours]) < 1e-8
        assert relative(shard.gather()(data[0], 4), one(data[0], 4)) < 1e-8
        assert shard.fitted_ridge == one.fitted_ridge
    with pytest.raises(ValueError, match="gather"):
        torchdmd.save(shard, f"{folder}/model.pt")


def time(rank, folder):
    data = [waves(T, 6, noise=0.3, seed=0)[0] + i for i, T in enumerate((40, 300, 9))]
    one = LowRankDMD("auto", "auto", center=True).fit(data)
    for shares in ((data[:1], data[1:]), (np.zeros((0, 6)), data)):
        shared = LowRankDMD("auto", "auto", center=True).fit(shares[rank], shard="time")
        assert relative(shared(data[0][0], 4), one(data[0][0], 4)) < 1e-9
        assert shared.fitted_ridge == one.fitted_ridge


def offsets_and_units(rank, folder):
    data = (waves(40, 6)[0] + 3) * 10.0 ** np.arange(6)
    shares = {
        "time": data[:21] if rank else data[20:],
        "space": data[:, 2:] if rank else data[:, :2],
    }
    for shard, share in shares.items():
        model = LowRankDMD(4, center=True, scale="std").fit(share, shard=shard).gather()
        assert relative(model(data[0], 39) / data[1:], np.ones((39, 6))) < 1e-8


def bad_input(rank, folder):
    for shard, shape in (("space", (9, 900)), ("time", (900, 4))):
        data = randn(np.random.default_rng(0), *shape)
        spoiled = data.copy()
        spoiled[3, 2] = np.nan
        short = data[:-1] if shard == "space" else data[:, :-1]
        for bad, message in (
            (spoiled, "NaN"),
            (data[:1], "two snapshots"),
            (short, "every process"),
        ):
            with pytest.raises(ValueError, match=message):
                LowRankDMD(2).fit(bad if rank else data, shard=shard)


class Network(torch.nn.Module):
    def __init__(self, sync, **options):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.dmd = torch.nn.Linear(3, 5), DMDLayer(5, 3, sync=sync, **options)

    def forward(self, x):
        z = self.encoder(x).tanh()
        more = (x.repeat(1, 2, 1), 5 + (x[:, 0, 0] > 0)) if self.dmd.inputs else ()
        return (self.dmd(z, 3, z[:, 0], *more) - z[:, 1:4]).square().sum()


def layer_options(rank, folder):
    layer(rank, folder, inputs=3, horizon=2, max_radius=0.3, learn_ridge=True)


def layer(rank, folder, **options):
    one, shared = (Network(sync, **options).double() for sync in (False, True))
    wrapped = torch.nn.parallel.DistributedDataParallel(shared)
    for _ in range(2):
        batch = torch.randn(7, 6, 3, dtype=torch.float64)
        whole, part = one(batch), wrapped(batch[:1] if rank == 0 else batch[1:])
        whole.backward()
        (2 * part).backward()  # DDP averages
        total = part.detach().clone()
        dist.all_reduce(total)
        assert total.item() == pytest.approx(whole.item(), rel=1e-10)
    assert relative(shared.encoder.weight.grad, one.encoder.weight.grad) < 1e-9
    assert relative(shared.dmd.R @ shared.dmd.L.T, one.dmd.R @ one.dmd.L.T) < 1e-9


def death(rank, folder):
    if rank == 1:
        os._exit(0)
    with pytest.raises(RuntimeError):
        LowRankDMD(2).fit(torch.randn(9, 900), shard="space")


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    for check in (space, time, offsets_and_units, bad_input, layer, layer_options, death):
        check(rank, folder)
        print(check.__name__, flush=True)
    os._exit(0)  # The group cannot be shut down without its peer.
