"""Settle a run's options. Later ones win: the defaults, those of `--init-from`, a resumed run's, and the user's."""

import logging
import math
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import torch
from jsonargparse import Namespace

from kla.models.loading import model_folder
from kla.output import check_writable
from kla.sizes import check_sizes
from kla.training.checkpoints import LAST
from kla.training.language import ARCHITECTURE
from kla.training.options import Parser
from kla.training.start import Start

RUNS = Path("runs")
_log = logging.getLogger(__name__)


class Settings(NamedTuple):
    config: Namespace
    out: Path
    start: Start | None
    is_length_given: bool


def settle(parser: Parser, arguments: list[str]) -> Settings:
    own, deferred = _split(arguments)
    given = parser.read(own, defaults=False)
    resume = bool(given.get("resume"))
    out = Path(given.out).expanduser() if given.get("out") else _newest_run() if resume else _new_run()
    saved = parser.read(["--config", str(_saved_config(out))], defaults=False) if resume else Namespace()
    start = _find_start(out, resume, given.get("init_from"), saved.get("init_from"))

    layers = [saved if resume else _default_precision(given), _other_limit(given, saved), given]
    if start is not None:
        layers = [start.defaults(), layers[0], {"data.tokenizer": str(start.folder)}, *layers[1:]]
    config = parser.get_defaults()
    for layer in layers:
        config = parser.parse_object(layer, namespace=config, defaults=False)
    config = parser.read(deferred, namespace=config)

    if start is not None:
        start.check(given, config)
        config.init_from = saved.get("init_from") or str(start.folder)
        for name in ARCHITECTURE:
            del config.model[name]
    if not resume and (out / "config.yaml").exists():
        raise FileExistsError(f"{out} already holds a run; add --resume to go on, or choose another --out")
    check_writable(out, empty=not resume)
    _check(config)
    return Settings(config, out, start, resume or given.get("data.seq_len") is not None)


def _split(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Some have to wait for the rest: `--print-config`, and those that add to an object in a resumed run's config."""
    own, deferred, waits = list[str](), list[str](), False
    for argument in arguments:
        if argument.startswith("--") or argument == "-c":
            option = argument.partition("=")[0]
            adds = option.startswith("--task.") or option.endswith("+") or option.count(".") > 1
            waits = option == "--print-config" or (adds and "--resume" in arguments)
        (deferred if waits else own).append(argument)
    return own, deferred


def _saved_config(out: Path) -> Path:
    if not (out / "config.yaml").is_file():
        raise FileNotFoundError(f"{out} holds no run to resume; leave out --resume to start one")
    if (out / "model").exists() and not (out / LAST).exists():
        raise FileNotFoundError(
            f"{out} has no {LAST}, and starting again would replace its trained model; "
            f"go on from that model with --init-from {out} and another --out"
        )
    return out / "config.yaml"


def _find_start(out: Path, resume: bool, given: str | None, saved: str | None) -> Start | None:
    """Once a run has a checkpoint, it no longer needs the folder that it started from."""
    if resume and given is not None and str(model_folder(given).resolve()) != saved:
        raise ValueError(f"{out} did not start from {given}; leave out --init-from, or start a new run")
    if (folder := given if saved is None else saved) is None:
        return None
    return Start(out if resume and (out / LAST).exists() else folder)


def _check(config: Namespace) -> None:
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


def _default_precision(given: Namespace) -> dict[str, Any]:
    """For a new run, so that its config records it. A plugin or a strategy object may bring its own."""
    if given.get("trainer.plugins") or not isinstance(given.get("trainer.strategy", "auto"), str):
        return {}
    accelerator = given.get("trainer.accelerator", "auto")
    name = accelerator if isinstance(accelerator, str) else accelerator.class_path.rpartition(".")[2]
    gpus = range(torch.cuda.device_count() if name in ("auto", "gpu", "cuda", "CUDAAccelerator") else 0)
    has_bfloat16 = gpus and all(torch.cuda.get_device_capability(gpu)[0] >= 8 for gpu in gpus)  # older ones emulate it
    return {"trainer.precision": "bf16-mixed" if has_bfloat16 else "32-true"}


def _other_limit(given: Namespace, saved: Namespace) -> dict[str, Any]:
    """A new limit on the steps or on the time lifts the other one, unless that is given too."""
    lifted = {"minutes": ("trainer.max_steps", -1), "trainer.max_steps": ("minutes", None)}
    return dict(pair for key, pair in lifted.items() if given.get(key) not in (None, saved.get(key)))


def _new_run() -> Path:
    return next(path for path in (RUNS / f"run-{n}" for n in count(1)) if not path.exists())


def _newest_run() -> Path:
    configs = sorted(RUNS.glob("*/config.yaml"), key=lambda path: path.stat().st_mtime)
    if not configs:
        raise FileNotFoundError(f"{RUNS}/ holds no run to resume; name the run's folder with --out")
    return configs[-1].parent
