"""Context parallelism on four processes, and `kill -9` on two. They are forked, since imports cost seconds."""

import os
import signal
import sys
from pathlib import Path

import torch
import torch.distributed as dist
from lightning.pytorch.plugins.environments import LightningEnvironment
from pytest import MonkeyPatch, raises
from torch.distributed.device_mesh import init_device_mesh

import kla.training.loss
import kla.training.monitor
from kla import KLAConfig, KLAForCausalLM
from kla.ops.context.ranks import Ranks
from kla.ops.inputs import DEFAULT, check_inputs
from kla.training.run import train
from scripts.benchmarks.context import shared_step, step
from tests.ops.cases import Scan, assert_same, cast, differentiate
from tests.training.runs import during_step, saved_step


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


def check_model(ranks):
    sizes = {"vocab_size": 11, "hidden_size": 16, "num_hidden_layers": 2, "initializer_range": 0.3}
    model, sent = KLAForCausalLM(KLAConfig(mixers=["diagonal", "full"], selective=True, **sizes)), set()
    for T in 5, 1024:  # at first, stretches are shorter than the convolution
        mask, reset = torch.rand(6, T) < 0.8, torch.rand(6, T) < 1 / T
        batch = *torch.randint(11, (2, 6, T)), mask, reset
        alone, found = step(model, *batch), shared_step(model, ranks, *batch)
        assert_same(found.results, alone.results, 1e-4)
        sent.add(found.sent)
    assert len(sent) == 1
    assert found.kept < 1.15 * alone.kept / ranks.count


def share_sequences():
    pairs = init_device_mesh("cpu", (2, 2)).get_group(1)
    for ranks in Ranks(pairs), Ranks(dist.group.WORLD):
        torch.manual_seed(0)
        check_model(ranks)
        for scan in Scan("diagonal", "cpu"), Scan("full", "cpu"):
            for x in hard_inputs(scan):
                check_scan(scan, x, ranks)

    shared = [*sys.argv[1:], "--config=context", "--trainer.devices=4"]
    train([*shared, "--out=ddp", "--context-parallel=2", "--data.batch_size=2"])
    train([*shared, "--out=all"])
    train(
        [*shared, "--out=fsdp", "--context-parallel=2", "--data.batch_size=2", "--config=fsdp", "--trainer.devices=4"]
    )


def on_two(name, *options):
    train([*sys.argv[1:], "--config=ddp", "--trainer.devices=2", "--checkpoint-every=2", f"--out={name}", *options])


def be_killed():
    on_two("spared")
    during_step(MonkeyPatch(), 4, lambda _: signal.raise_signal(signal.SIGKILL))
    on_two("killed")


def resume_and_mix():
    on_two("killed", "--resume")
    for strategy in "ddp", "fsdp":
        on_two(f"mixed-{strategy}", f"--trainer.strategy={strategy}", "--trainer.precision=bf16-mixed")


def fork(count, function):
    def main(rank):
        os.environ.update(LOCAL_RANK=str(rank), RANK=str(rank), WORLD_SIZE=str(count))
        torch.set_num_threads(1)
        dist.init_process_group("gloo")
        function()

    os.environ["MASTER_PORT"] = str(LightningEnvironment().main_port)
    torch.multiprocessing.start_processes(main, nprocs=count, start_method="fork")


if __name__ == "__main__":
    for dtype in torch.float32, torch.float64:  # or each rank would compile the kernels
        differentiate(Scan("full", "cpu"), Scan("full", "cpu").inputs(dtype=dtype))
    kla.training.monitor.plot_metrics = lambda *_: None
    kla.training.loss.CPU_CHUNK = 1
    fork(4, share_sequences)
    with raises(torch.multiprocessing.ProcessExitedException, match="SIGKILL"):
        fork(2, be_killed)
    assert saved_step(Path("killed")) == 2
    fork(2, resume_and_mix)
