"""How a run is spread over processes: Lightning's DDP or FSDP2, in which several ranks may share each sequence."""

from typing import Any, Literal

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import (
    DDPStrategy,
    ModelParallelStrategy,
    ParallelStrategy,
    SingleDeviceStrategy,
    Strategy,
)
from torch import Tensor, nn
from torch.distributed.device_mesh import init_device_mesh
from transformers.modeling_layers import GradientCheckpointingLayer

from kla.data.tokens import IGNORE
from kla.layers import KalmanLinearAttention
from kla.models.block import Block
from kla.ops.context.ranks import Ranks

ContextSize = int | Literal["all"]


class ContextParallel(ParallelStrategy):
    """The ranks form a mesh. Those of a row read the same batch, and each keeps one shard of its sequences.

    Gradients are averaged, and weights sharded, over the whole mesh, as if each rank had samples of its own.
    """

    context: ContextSize = 1
    ranks: Ranks | None = None

    @property
    def shards(self) -> int:
        return self.world_size if self.context == "all" else self.context

    @property
    def distributed_sampler_kwargs(self) -> dict[str, int]:
        return {"num_replicas": self.world_size // self.shards, "rank": self.global_rank // self.shards}

    def setup(self, trainer: Trainer) -> None:
        if self.shards > 1:
            shape = self.world_size // self.shards, self.shards
            mesh = init_device_mesh(self.root_device.type, shape, mesh_dim_names=("data", "context"))
            self.ranks = Ranks(mesh.get_group("context"))
            share_sequences(trainer.lightning_module, self.ranks)
        super().setup(trainer)

    def batch_to_device(
        self, batch: dict[str, Tensor], device: torch.device | None = None, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        if self.ranks is not None:
            if (length := batch["input_ids"].shape[1]) < self.shards:
                raise ValueError(f"{self.shards} ranks cannot share {length} tokens; lower --context-parallel")
            batch = {name: t.tensor_split(self.shards, 1)[self.ranks.index].contiguous() for name, t in batch.items()}
        return super().batch_to_device(batch, device, dataloader_idx)


class Replicated(ContextParallel, DDPStrategy):
    """`--trainer.strategy ddp`, with context parallelism."""


class FullySharded(ContextParallel, ModelParallelStrategy):
    """`--trainer.strategy fsdp`. A checkpoint is one file, so any number of devices can resume it."""

    def __init__(self) -> None:
        super().__init__(tensor_parallel_size=1, save_distributed_checkpoint=False)  # type: ignore[call-arg]

    def setup_environment(self) -> None:
        self._data_parallel_size = self.num_nodes * self.num_processes
        super().setup_environment()


def choose_strategy(given: str | Strategy, context: ContextSize) -> str | Strategy:
    """What the trainer gets for `--trainer.strategy` and `--context-parallel`."""
    if context == 1 and given != "fsdp":
        return given
    if given not in ("auto", "ddp", "fsdp"):
        raise ValueError("--context-parallel needs --trainer.strategy to be auto, ddp or fsdp")
    strategy = FullySharded() if given == "fsdp" else Replicated()
    strategy.context = context
    return strategy


def check_strategy(strategy: Strategy) -> None:
    """The others save in their own ways, or train in processes that cannot report back."""
    scripted = type(strategy) is DDPStrategy and strategy._start_method == "popen"
    if not (scripted or isinstance(strategy, SingleDeviceStrategy | ContextParallel)):
        raise ValueError("this strategy is not supported; set --trainer.strategy to auto, ddp or fsdp")
    if isinstance(strategy, ContextParallel) and (strategy.shards < 1 or strategy.world_size % strategy.shards):
        raise ValueError(
            f"--context-parallel must be all, or divide the number of devices, which is {strategy.world_size}; "
            f"got {strategy.context}; change it or --trainer.devices"
        )


def labels_per_rank(strategy: Strategy, labels: Tensor, in_batch: float | None = None) -> Tensor | float:
    """What divides a rank's summed loss: its even share of the batch's labels, which are counted unless given."""
    count, ranks = (labels != IGNORE).sum(), strategy.ranks if isinstance(strategy, ContextParallel) else None
    if ranks is not None:
        torch.distributed.all_reduce(count, group=ranks.group)
    return (in_batch or count.clamp(1)) / (ranks.count if ranks else 1)


def share_sequences(module: nn.Module, ranks: Ranks) -> None:
    """From now on, each of `ranks` gives the model its own shard of the tokens."""
    blocks = [block for block in module.modules() if isinstance(block, Block)]
    if not blocks or getattr(module, "decoder", None) is not None:
        what = "a task with a decoder" if blocks else "a model that kla train did not build"
        raise ValueError(f"context parallelism cannot serve {what}; set --context-parallel 1")
    for block in blocks:
        if not isinstance(block.mixer, KalmanLinearAttention) or block.mixer.rotate:
            name = "rotating full" if block.kind == "full" else block.kind
            raise ValueError(
                f"context parallelism cannot serve the {name} mixer of layer {block.index}; "
                "use diagonal and full mixers without --model.rotate, or set --context-parallel 1"
            )
        block.mixer.ranks = ranks


def blocks(model: nn.Module) -> list[nn.Module]:
    return [module for module in model.modules() if isinstance(module, GradientCheckpointingLayer)]


def shard(model: Any, mesh: Any) -> None:
    from torch.distributed.fsdp import fully_shard

    for part in (*blocks(model), model):
        fully_shard(part, mesh=mesh["data_parallel"])


def in_model_order(state: dict[str, Any], optimizer: torch.optim.Optimizer, model: nn.Module) -> dict[str, Any]:
    """An optimiser numbers its parameters group by group, and FSDP reads those numbers as places in the model."""
    place = {parameter: index for index, parameter in enumerate(model.parameters())}
    new = [place[parameter] for group in optimizer.param_groups for parameter in group["params"]]
    return {
        "state": {new[index]: moments for index, moments in state["state"].items()},
        "param_groups": [group | {"params": [new[i] for i in group["params"]]} for group in state["param_groups"]],
    }
