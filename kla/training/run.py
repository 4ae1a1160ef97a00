"""One run of `kla train`, from its options to its folder."""

import argparse
import logging
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import torch
from filelock import FileLock, Timeout
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from kla.data.text import TextDataModule
from kla.models.loading import position_limit
from kla.ops.dispatch import backend_in_use
from kla.output import remove_stages, resolve, staged_file
from kla.sizes import refusing_too_much
from kla.training.checkpoints import LAST, AtomicCheckpointIO, Diverged, Guard, Interrupted, check_checkpoint
from kla.training.health import filters
from kla.training.language import LanguageModule
from kla.training.monitor import Monitor, Progress
from kla.training.options import FORMAT_VERSION, Parser, named_configs
from kla.training.schedule import Clock
from kla.training.settings import settle
from kla.training.strategies import ContextSize, check_strategy, choose_strategy

LONGEST_CHAT = 8192  # tokens, for which the default length makes room
TRAINER_DEFAULTS = {
    "max_steps": 1000,
    "devices": 1,
    "gradient_clip_val": 1.0,
    "val_check_interval": 500,
    "check_val_every_n_epoch": None,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 50,
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "inference_mode": False,  # sharded parameters cannot be gathered in it
}
_NOISE = (
    "does not have many workers",
    "has `__len__` defined",
    "LeafSpec",
    "Total length of",
    "no `val_dataloader`",
    "instantiate_classes",
    "JsonargparseDeprecationWarning",
)


class Result(NamedTuple):
    out: Path
    steps: int
    validation: dict[str, float]  # val_loss and val_accuracy, if any data was held out
    backend: str
    can_sample: bool  # soon, and from any prompt


def train(arguments: list[str]) -> Result | None:
    """Do what `kla train` does with these arguments. Only the first rank gets a result."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    sizes = "--data.batch_size, --data.seq_len or the model's sizes"
    with warnings.catch_warnings(), refusing_too_much(sizes):
        for message in _NOISE:
            warnings.filterwarnings("ignore", f"(?s).*{message}")
        try:
            return Run(arguments).fit()
        except MisconfigurationException as error:
            raise ValueError(" ".join(str(error).split())) from error


class Run(LightningCLI):
    model: LanguageModule

    def __init__(self, arguments: list[str]) -> None:
        super().__init__(
            LanguageModule,
            TextDataModule,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=Parser,
            parser_kwargs={
                "prog": "kla train",
                "usage": "kla train [--config NAME_OR_FILE] [--data.source SOURCE] [--out DIR] [--resume] [OPTIONS]",
                "description": f"Train a model. Named configs: {', '.join(named_configs())}.",
                "allow_abbrev": False,
                "dump_header": None,
                "print_config": "--print-config",
            },
            args=arguments,
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_default_arguments_to_parser(self, parser: Any) -> None:
        add = parser.add_argument
        add("--out", type=str | None, metavar="DIR", help="the run's folder. Default: the next free runs/run-N.")
        add("--resume", action="store_true", help="go on with the run in --out, or with the newest one in runs/.")
        add("--init-from", type=str | None, metavar="DIR", help="start from this run's or model's weights.")
        add("--minutes", type=float | None, metavar="M", help="train for this long, and fit the schedule to it.")
        add("--seed-everything", "--seed", type=int, default=0, metavar="N", help="of the weights and the data.")
        add("--checkpoint-every", type=int, default=500, metavar="N", help="steps between checkpoints.")
        add("--context-parallel", type=ContextSize, default=1, metavar="N", help="devices that share each sequence.")
        add("--format-version", type=int, default=FORMAT_VERSION, help=argparse.SUPPRESS)

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--task", type=LightningDataModule | None, help="a data module to use in place of text.")

    def parse_arguments(self, parser: Any, args: Any) -> None:
        self.config, self.out, self.start, self.is_length_given = settle(parser, args)
        self.resume = self.config.resume

    def instantiate_classes(self) -> None:
        try:
            super().instantiate_classes()
        except ValueError as error:  # jsonargparse buries a task's own message in a list of the types that it tried
            if str(error).startswith("Does not validate") and error.__cause__:
                raise ValueError(str(error.__cause__)) from error
            raise

    def instantiate_trainer(self, **kwargs: Any) -> Trainer:
        self.datamodule = self.config_init.task or self.datamodule
        if not self.is_length_given and self.config.task is None:
            limit = self.start and position_limit(self.start.model)
            self.config.data.seq_len = self.datamodule.hold_chats(min(limit or LONGEST_CHAT, LONGEST_CHAT))
        if self.start is not None:
            self.model.start_from(self.start.model, self.config.data.seq_len)
        resumable = self.resume and (self.out / LAST).exists()
        clock = self.model.clock = Clock(self.config.minutes)
        self.first_step, seconds = check_checkpoint(self.out / LAST, self.model) if resumable else (0, 0.0)
        if self.first_step > self.config.trainer.max_steps > 0:
            raise ValueError(f"{self.out} is at step {self.first_step} already; raise --trainer.max_steps to go on")
        if seconds > clock.limit:
            raise ValueError(f"{self.out} has trained for {seconds / 60:.3g} minutes already; raise --minutes to go on")
        options = self.config_init.trainer
        if seconds == clock.limit:
            options.max_steps = self.first_step
        given = options.callbacks if isinstance(options.callbacks, list) else [options.callbacks]
        self.claim = _Claim(self)
        ours = [self.claim, clock, Monitor(self.out), Guard(self.out, self.config.checkpoint_every, self.first_step)]
        if options.enable_progress_bar is not False and not any(isinstance(c, ProgressBar) for c in given):
            ours.append(Progress())
        every = options.val_check_interval  # Lightning counts it in batches, and every other interval in steps
        trainer = super().instantiate_trainer(
            max_epochs=-1,
            val_check_interval=every * options.accumulate_grad_batches if isinstance(every, int) else every,
            strategy=choose_strategy(options.strategy, self.config.context_parallel),
            callbacks=[*filter(None, given), *ours],
            default_root_dir=options.default_root_dir or self.out,
            enable_checkpointing=options.enable_checkpointing or any(isinstance(c, Checkpoint) for c in given),
        )
        check_strategy(trainer.strategy)
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        return trainer

    def fit(self) -> Result | None:
        trainer, module, data = self.trainer, self.model, self.datamodule
        if self.first_step and self.config.task is None:  # the state tells which tokens in the cache are the run's
            data.load_state_dict(torch.load(self.out / LAST, "cpu", weights_only=True, mmap=True)["TextDataModule"])
        data.prepare_data()  # before the ranks meet: it may take longer than they wait for each other
        try:
            trainer.fit(
                module, datamodule=data, ckpt_path=self.out / LAST if self.first_step else None, weights_only=True
            )
            if trainer.global_step == self.first_step and data.val_dataloader():
                trainer.validate(module, datamodule=data, verbose=False)
        except (Interrupted, Diverged):
            if not trainer.is_global_zero:
                return None  # the first rank reports it, and Lightning would kill that rank if this one failed
            raise
        finally:
            self.claim.lock.release()
        if not trainer.is_global_zero:
            return None
        can_sample = getattr(data, "tokenizer", None) is not None and module.model.config.model_type == "kla"
        return Result(self.out, trainer.global_step, module.validation, self.backend(), can_sample)

    def backend(self) -> str:
        device, backend = self.trainer.strategy.root_device, self.model.backend
        if (family := self.model.model.config.model_type) != "kla":
            return f"transformers' {family} on {device.type}"
        if not filters(self.model.model):
            return f"scaled_dot_product_attention on {device.type}"
        kinds = {mixer.covariance for mixer in filters(self.model.model).values()}
        backend = " and ".join(
            sorted({backend_in_use(kind, backend, device, self.model.model.dtype) for kind in kinds})
        )
        return "cpu (Numba kernels)" if backend == "cpu" else f"{backend} on {device.type}"

    def resolved(self) -> str:
        """Every option as YAML, valid from any folder."""
        config = self.config.clone()
        for key in ("out", "resume"):
            del config[key]
        if config.data.source is not None and self.datamodule.source.files():
            config.data.source = str(Path(config.data.source).expanduser().absolute())
        for key in ("data.tokenizer", "data.cache_dir"):
            if config[key] not in (None, "bytes") and Path(str(config[key])).is_dir():
                config[key] = str(Path(config[key]).absolute())
        del config["format_version"]  # it comes first, so that a reader checks it before any key that it may not know
        return f"format_version: {FORMAT_VERSION}\n" + self.parser.dump(config, skip_unset=False)


class _Claim(Callback):
    """Takes the folder once all has been checked, and every rank has seen it free."""

    def __init__(self, run: Run) -> None:
        self.run, self.lock = run, FileLock(run.out / ".lock", timeout=0)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        if not trainer.is_global_zero:
            return
        run, config = self.run, self.run.out / "config.yaml"
        resolve(run.out).mkdir(parents=True, exist_ok=True)
        try:
            self.lock.acquire()
        except Timeout:
            raise FileExistsError(
                f"another process is training in {run.out}; stop it, or choose another --out"
            ) from None
        if config.exists() and not run.resume:
            raise FileExistsError(f"another run has just taken {run.out}; choose another --out")
        remove_stages(run.out)
        with staged_file(config) as staged:
            staged.write_text(run.resolved(), encoding="utf-8")
        size = sum(p.numel() for p in module.parameters())
        ends = [str(trainer.max_steps)] if trainer.max_steps > 0 else []
        ends += [f"minute {run.config.minutes:g}"] if run.config.minutes else []
        steps = f"steps {run.first_step + 1} to {' or '.join(ends)}"
        print(f"training {size:,} parameters in {run.out}, {steps}, backend {run.backend()}", file=sys.stderr)
