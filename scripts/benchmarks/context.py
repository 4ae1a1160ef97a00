"""Compare a step of the default model on ranks that share a sequence with the same step in one process."""

import argparse
import copy
import os
from typing import NamedTuple
from unittest import mock

import torch
import torch.distributed as dist
import torch.nn.functional as F
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor
from torch.distributed.device_mesh import init_device_mesh

from kla import KLAConfig, KLAForCausalLM
from kla.ops.context.ranks import Ranks
from kla.training.strategies import share_sequences


class Step(NamedTuple):
    results: dict[str, Tensor]  # the loss and the gradients
    kept: int  # bytes for the backward pass, apart from the weights
    sent: int  # bytes


def step(model: KLAForCausalLM, ids: Tensor, labels: Tensor, mask: Tensor | None, reset: Tensor) -> Step:
    kept, weights = {}, dict(model.named_parameters())

    def keep(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage()
        return tensor

    with (
        mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as gather,
        mock.patch.object(dist, "all_reduce", wraps=dist.all_reduce) as reduce,
    ):
        with torch.autograd.graph.saved_tensors_hooks(keep, lambda tensor: tensor):
            logits = model(ids, mask, reset=reset, use_cache=False).logits
            loss = F.cross_entropy(logits.transpose(1, 2), labels, reduction="sum")
        results = dict(zip(weights, torch.autograd.grad(loss, list(weights.values())), strict=True))
    sent = [call.args[1] for call in gather.call_args_list] + [call.args[0] for call in reduce.call_args_list]
    activations = kept.keys() - {weight.untyped_storage().data_ptr() for weight in weights.values()}
    size = sum(kept[address].nbytes() for address in activations)
    return Step(results | {"loss": loss.detach()}, size, sum(t.nbytes for t in sent))


def shared_step(model: KLAForCausalLM, ranks: Ranks, *batch: Tensor | None) -> Step:
    """This rank's costs, and the results of all ranks together."""
    model = copy.deepcopy(model)
    share_sequences(model, ranks)
    found = step(model, *(t if t is None else t.tensor_split(ranks.count, 1)[ranks.index].contiguous() for t in batch))
    sums = {name: tensor.contiguous() for name, tensor in found.results.items()}
    for tensor in sums.values():
        dist.all_reduce(tensor, group=ranks.group)
    return found._replace(results=sums)


def main(rank: int, cases: list[tuple[KLAForCausalLM, tuple, Step]]) -> None:
    dist.init_process_group("gloo", rank=rank, world_size=4)
    for ranks in Ranks(init_device_mesh("cpu", (2, 2)).get_group(1)), Ranks(dist.group.WORLD):
        for model, batch, alone in cases:
            found = shared_step(model, ranks, *batch)
            error = max((found.results[name] - t).abs().max() / t.abs().max() for name, t in alone.results.items())
            if rank == 0:
                print(
                    f"{model.config.mixers}, {batch[0].numel():,} tokens, {ranks.count} ranks: error {error:.1e}, "
                    f"activations {found.kept / alone.kept:.1%}, sent {found.sent:,} bytes",
                    flush=True,
                )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lengths", type=int, nargs="+", default=[512, 4096])
    lengths, cases = parser.parse_args().lengths, []
    torch.set_num_threads(1)
    torch.manual_seed(0)
    for mixer in "diagonal", "full":
        model = KLAForCausalLM(KLAConfig(mixers=mixer))
        for T in lengths:
            batch = *torch.randint(256, (2, 1, T)), None, torch.rand(1, T) < 2 / T  # about three documents
            cases.append((model, batch, step(model, *batch)))
    os.environ.update(MASTER_ADDR="127.0.0.1", MASTER_PORT=str(LightningEnvironment().main_port))
    torch.multiprocessing.start_processes(main, (cases,), nprocs=4, start_method="fork")
