"""One run of `kla train`, from its options to its folder."""

import argparse
import logging
import math
import sys
import warnings
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch
from filelock import FileLock, Timeout
from jsonargparse import Namespace
from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from kla.data.text import TextDataModule
from kla.models.loading import model_folder, position_limit
from kla.ops.dispatch import backend_in_use
from kla.output import check_writable, remove_stages, resolve, staged_file
from kla.sizes import check_sizes, refusing_too_much
from kla.training.checkpoints import LAST, AtomicCheckpointIO, Diverged, Guard, Interrupted, check_checkpoint
from kla.training.health import filters
from kla.training.language import ARCHITECTURE, LanguageModule
from kla.training.monitor import Monitor, Progress
from kla.training.options import FORMAT_VERSION, Parser, named_configs
from kla.training.schedule import Clock
from kla.training.start import Start
from kla.training.strategies import ContextSize, check_strategy, choose_strategy

RUNS = Path("runs")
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
_log = logging.getLogger(__name__)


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
        add("--init_from", type=str | None, metavar="DIR", help="start from this run's or model's weights.")
        add("--minutes", type=float | None, metavar="M", help="train for this long, and fit the schedule to it.")
        add("--seed_everything", "--seed", type=int, default=0, metavar="N", help="of the weights and the data.")
        add("--checkpoint_every", type=int, default=500, metavar="N", help="steps between checkpoints.")
        add("--context_parallel", type=ContextSize, default=1, metavar="N", help="devices that share each sequence.")
        add("--format_version", type=int, default=FORMAT_VERSION, help=argparse.SUPPRESS)

    def add_arguments_to_parser(self, parser: Any) -> None:
        parser.add_argument("--task", type=LightningDataModule | None, help="a data module to use in place of text.")

    def parse_arguments(self, parser: Any, args: Any) -> None:
        """Later options win: the defaults, then a resumed run's own config, then the arguments in their order."""
        early = [argument for argument in args if not argument.startswith(("--print_config", "--print-config"))]
        given = parser.read(_without_task_arguments(early) if "--resume" in args else early, defaults=False)
        self.resume, out = bool(given.get("resume")), given.get("out")
        self.out = Path(out).expanduser() if out else _newest_run() if self.resume else new_run()
        own = ["--config", str(self.out / "config.yaml")] if self.resume else _default_precision(given)
        if self.resume and not (self.out / "config.yaml").is_file():
            raise FileNotFoundError(f"{self.out} holds no run to resume; leave out --resume to start one")
        if self.resume and (self.out / "model").exists() and not (self.out / LAST).exists():
            raise FileNotFoundError(
                f"{self.out} has no {LAST}, and starting again would replace its trained model; "
                f"go on from that model with --init-from {self.out} and another --out"
            )
        saved = parser.read(own, defaults=False)
        self.start = self._find_start(given.get("init_from"), saved.get("init_from"))
        if self.start is not None:
            own = [*self.start.defaults(), *own, f"--data.tokenizer={self.start.folder}"]
        config = parser.read([*own, *_other_limit(given, saved), *args])
        if self.start is not None:
            self.start.check(given, config)
            config.init_from = saved.get("init_from") or str(self.start.folder)
            for name in ARCHITECTURE:
                del config.model[name]
        if not self.resume and (self.out / "config.yaml").exists():
            raise FileExistsError(f"{self.out} already holds a run; add --resume to go on, or choose another --out")
        check_writable(self.out, empty=not self.resume)
        if config.minutes is not None and not 0 < config.minutes < math.inf:
            raise ValueError(f"--minutes must be positive, got {config.minutes}")
        if config.trainer.max_time and not config.minutes:
            _log.warning("the schedule knows nothing of --trainer.max_time; --minutes would fit it to the time")
        if config.trainer.max_steps < 1 and not (config.minutes and config.trainer.max_steps == -1):
            raise ValueError(f"--trainer.max_steps must be at least 1, got {config.trainer.max_steps}")
        for name in ("max_epochs", "min_epochs", "limit_train_batches", "overfit_batches"):
            if config.trainer[name]:
                raise ValueError(f"--trainer.{name} does not apply: a run counts steps, so set --trainer.max_steps")
        if config.task is not None and config.data.source is not None:
            raise ValueError("--task takes the place of the text, so --data.source cannot be used with it")
        if not 0 <= config.seed_everything < 2**32:
            raise ValueError(f"the seed must be between 0 and 2**32 - 1, got {config.seed_everything}")
        check_sizes(
            checkpoint_every=config.checkpoint_every, accumulate_grad_batches=config.trainer.accumulate_grad_batches
        )
        self.config, self.is_length_given = config, self.resume or given.get("data.seq_len") is not None

    def _find_start(self, given: str | None, saved: str | None) -> Start | None:
        """Once a run has a checkpoint, it no longer needs the folder that it started from."""
        if self.resume and given is not None and str(model_folder(given).resolve()) != saved:
            raise ValueError(f"{self.out} did not start from {given}; leave out --init-from, or start a new run")
        if (folder := given if saved is None else saved) is None:
            return None
        return Start(self.out if self.resume and (self.out / LAST).exists() else folder)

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


def _default_precision(given: Namespace) -> list[str]:
    """For a new run, as an option, so that its config records it. A plugin or a strategy object may bring its own."""
    if given.get("trainer.plugins") or not isinstance(given.get("trainer.strategy", "auto"), str):
        return []
    accelerator = given.get("trainer.accelerator", "auto")
    name = accelerator if isinstance(accelerator, str) else accelerator.class_path.rpartition(".")[2]
    gpus = range(torch.cuda.device_count() if name in ("auto", "gpu", "cuda", "CUDAAccelerator") else 0)
    has_bfloat16 = gpus and all(torch.cuda.get_device_capability(gpu)[0] >= 8 for gpu in gpus)  # older ones emulate it
    return [f"--trainer.precision={'bf16-mixed' if has_bfloat16 else '32-true'}"]


def _other_limit(given: Namespace, saved: Namespace) -> list[str]:
    """A new limit on the steps or on the time lifts the other one, unless that is given too."""
    lifted = {"minutes": "--trainer.max_steps=-1", "trainer.max_steps": "--minutes=null"}
    return [option for key, option in lifted.items() if given.get(key) not in (None, saved.get(key))]


def _without_task_arguments(arguments: list[str]) -> list[str]:
    """They cannot be read before the task is known, and a resumed run finds that in its folder."""
    kept, rest = [], iter(arguments)
    for argument in rest:
        if not argument.startswith("--task.") or argument.startswith("--task.help"):
            kept.append(argument)
        elif "=" not in argument:
            next(rest, None)
    return kept


def new_run() -> Path:
    return next(path for path in (RUNS / f"run-{n}" for n in count(1)) if not path.exists())


def _newest_run() -> Path:
    configs = sorted(RUNS.glob("*/config.yaml"), key=lambda path: path.stat().st_mtime)
    if not configs:
        raise FileNotFoundError(f"{RUNS}/ holds no run to resume; name the run's folder with --out")
    return configs[-1].parent
