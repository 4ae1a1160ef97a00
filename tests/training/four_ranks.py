"""Context parallelism on four processes, and on pairs of them. They are forked, since imports cost seconds."""

import copy
import os
import sys
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.distributed.device_mesh import init_device_mesh

import kla.training.monitor
from kla import KLAConfig, KLAForCausalLM
from kla.ops.context import Ranks
from kla.ops.inputs import DEFAULT, check_inputs
from kla.training.run import train
from kla.training.strategies import share_sequences
from tests.ops.cases import Scan, assert_same, cast, differentiate


def stretch(tensor, ranks):
    return tensor.tensor_split(ranks.count, 1)[ranks.index]


def summed(tensor, ranks):
    dist.all_reduce(tensor, group=ranks.group)
    return tensor


def hard_inputs(scan):
    """With fewer tokens in a stretch than slots, a precise reading leaves a covariance that float32 cannot hold."""
    yield scan.inputs("dt", "mask", "reset", "missing", T=23)
    for T, S in (9, 8), (90, 3):
        x = scan.inputs(T=T, S=S)
        x |= {name: torch.zeros_like(x[name]) for name in ("log_decay", "process_var")}
        yield x
        yield x | {"precision": 1e6 * (torch.rand_like(x["precision"]) < 0.7)}
        yield x | {"precision": torch.full_like(x["precision"], 1e6), "k": x["k"][:, :1].expand_as(x["k"]).clone()}
    yield x | {"precision": x["precision"] * 1e-5, "process_var": x["process_var"] + 100}


def check_scan(scan, x, ranks):
    """Each rank fills in its own tokens' outputs and gradients, so the sums over the ranks are the whole."""

    def shared(x):
        indices = stretch(torch.arange(x["v"].shape[1])[None], ranks)[0]
        own = scan.tokens(x, indices)
        flags = map(own.get, ("dt", "attention_mask", "reset"))
        inputs = check_inputs(scan.covariance, tuple(own.values())[:6], None, *flags)
        mean, var, *belief = ranks.run_scan(scan.covariance, inputs, scan.backend, DEFAULT)
        mean, var = (
            torch.zeros_like(x["v"]).index_copy(1, indices, mean),
            torch.zeros_like(x["precision"]).index_copy(1, indices, var),
        )
        return mean, var, *(part / ranks.count for part in belief)

    found = {name: summed(t.contiguous(), ranks) for name, t in differentiate(shared, x).items()}
    if dist.get_rank() == 0:
        assert_same(found, differentiate(Scan(scan.covariance, "reference"), cast(x, torch.float64)), 1e-4)


def step(model, batch):
    """The loss, the gradients, the bytes kept for the backward pass, and the bytes sent."""
    kept, (ids, labels, mask, reset) = {}, (t.contiguous() for t in batch)

    def keep(tensor):
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with (
        mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
    ):
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            logits = model(ids, mask, reset=reset, use_cache=False).logits
            loss = F.cross_entropy(logits.transpose(1, 2), labels, reduction="sum")
        found = dict(zip(dict(model.named_parameters()), torch.autograd.grad(loss, model.parameters()), strict=True))
    sent = [call.args[1] for call in gather.call_args_list] + [call.args[0] for call in reduce.call_args_list]
    return (
        found | {"loss": loss.detach()},
        sum(storage.nbytes() for storage in kept.values()),
        sum(t.nbytes for t in sent),
    )


def check_model(ranks):
    sizes = {"vocab_size": 11, "hidden_size": 16, "num_hidden_layers": 2, "initializer_range": 0.3}
    whole = KLAForCausalLM(KLAConfig(mixers=["diagonal", "full"], selective=True, **sizes))
    shared, sent = copy.deepcopy(whole), set()
    share_sequences(shared, ranks)
    for T in 5, 1024:  # at first, stretches are shorter than the convolution
        mask, reset = torch.rand(6, T) < 0.8, torch.rand(6, T) < 1 / T
        batch = *torch.randint(11, (2, 6, T)), mask, reset
        expected, kept_by_one, _ = step(whole, batch)
        found, kept, size = step(shared, [stretch(t, ranks) for t in batch])
        assert_same({name: summed(t.contiguous(), ranks) for name, t in found.items()}, expected, 1e-4)
        sent.add(size)
    assert len(sent) == 1
    assert kept < 1.15 * kept_by_one / ranks.count, (kept, kept_by_one)


def main(rank):
    os.environ.update(LOCAL_RANK=str(rank), RANK=str(rank), WORLD_SIZE="4")
    torch.set_num_threads(1)
    dist.init_process_group("gloo")
    pairs = init_device_mesh("cpu", (2, 2)).get_group(1)
    for ranks in Ranks(pairs), Ranks(dist.group.WORLD):
        torch.manual_seed(0)
        check_model(ranks)
        for scan in Scan("diagonal", "cpu"), Scan("full", "cpu"):
            for x in hard_inputs(scan):
                check_scan(scan, x, ranks)

    kla.training.monitor.plot_metrics = lambda *_: None
    shared = [*sys.argv[1:], "--config=context", "--trainer.devices=4"]
    train([*shared, "--out=ddp", "--context-parallel=2", "--data.batch_size=2"])
    train([*shared, "--out=all"])
    train(
        [*shared, "--out=fsdp", "--context-parallel=2", "--data.batch_size=2", "--config=fsdp", "--trainer.devices=4"]
    )


if __name__ == "__main__":
    for dtype in torch.float32, torch.float64:  # or each rank would compile the kernels
        differentiate(Scan("full", "cpu"), Scan("full", "cpu").inputs(dtype=dtype))
    os.environ["MASTER_PORT"] = str(LightningEnvironment().main_port)
    torch.multiprocessing.start_processes(main, nprocs=4, start_method="fork")
