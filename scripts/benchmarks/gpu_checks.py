"""The checks of `scripts/gpu.sh` that use the project as people do. Each prints Markdown, and raises if it fails."""

import argparse
import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from functools import partial
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.optimizer import register_optimizer_step_post_hook

import kla
import kla.cli

RUNS = {
    "cuda": "--model.hidden_size 256 --model.num_heads 4 --data.seq_len 512 --data.batch_size 8 --trainer.max_steps 40",
    "cpu": "--model.hidden_size 32 --model.num_hidden_layers 1 --data.seq_len 32 --data.max_tokens 4000 "
    "--trainer.max_steps 8 --model.warmup_steps 2",
}
TOLERANCE = 0.02  # tensor cores round their factors, and two runs in bfloat16 drift apart
WEIGHT_TOLERANCE = 0.2  # of one weight's gradient in bfloat16, whose terms may nearly cancel


def distance(found: Tensor, expected: Tensor) -> Tensor:
    return (found.double().cpu() - expected).norm() / expected.norm().clamp(min=1e-30)


def compare(what: str, found: Tensor, expected: Tensor) -> None:
    require(what, distance(found, expected), TOLERANCE)


def require(what: str, error: Tensor, tolerance: float) -> None:
    print(f"- {what}: off by {error:.1e}, where {tolerance} is allowed", flush=True)
    if not error <= tolerance:  # NaN too
        raise AssertionError(f"{what}: off by {error:.1e}")


@contextmanager
def first_gradients() -> Iterator[dict[Tensor, Tensor]]:
    """Each weight's gradient after the first step. The losses alone hide much, as the optimisers rescale gradients."""
    found: dict[Tensor, Tensor] = {}

    def keep(optimizer: torch.optim.Optimizer, *_: object) -> None:
        weights = [p for group in optimizer.param_groups for p in group["params"]]
        found.update({p: p.grad.cpu().clone() for p in weights if p.grad is not None and p not in found})

    with register_optimizer_step_post_hook(keep):
        yield found


def train(mixer: str, device: str, folder: Path) -> None:
    """Through `auto`, as users train, and then the same run on the torch backend."""
    from kla.training import run
    from kla.training.monitor import read_metrics

    print("| Backend | First loss | Last loss | Validation loss |\n|---|---|---|---|", flush=True)
    options = f"{RUNS[device]} --model.mixers {mixer} --trainer.accelerator {device} --trainer.precision bf16-mixed"
    used, losses, gradients = [], [], []
    for backend in ("auto", "torch"):
        paths = ["--out", str(folder / backend), "--data.cache_dir", str(folder / "tokens")]
        with first_gradients() as first:
            result = run.train([*options.split(), *paths, "--model.backend", backend, "--trainer.log_every_n_steps=1"])
        assert result is not None
        rows = [row for row in read_metrics(result.out / "metrics.csv") if "loss" in row]
        curve = [*(row["loss"] for row in rows), result.validation["val_loss"]]
        print(f"| {result.backend} | {curve[0]:.4f} | {curve[-2]:.4f} | {curve[-1]:.4f} |", flush=True)
        used.append(result.backend)
        losses.append(torch.tensor(curve))
        gradients.append(first.values())
    print()
    if "torch" in used[0]:
        raise AssertionError("auto gave up on the kernels")
    compare("the losses of all steps", *losses)
    errors = torch.stack([distance(*pair) for pair in zip(*gradients, strict=True)])
    require("the first gradient of the worst weight", errors.max(), WEIGHT_TOLERANCE)
    if not losses[0][-1] < losses[0][0]:
        raise AssertionError("the loss did not fall")
    with redirect_stdout(StringIO()) as text:
        options = f"--prompt The --max-new-tokens 60 --seed 0 --device {device}"
        code = kla.cli.main(["generate", str(folder / "auto"), *options.split()])
    print(f"- `kla generate` wrote `{text.getvalue().replace('`', ' ')!r}`")
    if code:
        raise AssertionError(f"kla generate exited with {code}")


def one_step(name: str, module: nn.Module, call: Callable[[nn.Module, Tensor], Tensor], x: Tensor, device: str) -> None:
    """Hold a forward and a backward pass on the device to the reference backend, in float64 on the CPU."""
    exact = copy.deepcopy(module).double()
    for part in exact.modules():
        if hasattr(part, "backend"):
            setattr(part, "backend", "reference")  # noqa: B010 (a Module's attributes are typed as tensors)
    outputs = call(module.to(device), x.to(device)), call(exact, x.double() if x.is_floating_point() else x)
    weights, gradients = torch.randn(outputs[0].shape), []
    for model, output in zip((module, exact), outputs, strict=True):
        output.backward(weights.to(output))
        gradients.append(torch.cat([p.grad.flatten() for p in model.parameters() if p.grad is not None]))
    compare(f"{name}, output", outputs[0].detach(), outputs[1].detach())
    compare(f"{name}, gradients", gradients[0], gradients[1])


def drop_in(device: str, folder: Path) -> None:
    def attend(module: nn.Module, x: Tensor, causal: bool) -> Tensor:
        return module(x, x, x, need_weights=False, is_causal=causal)[0]

    for name, causal in (("causal", True), ("unmasked", False)):
        module = kla.KalmanMultiheadAttention(128, 2, batch_first=True)
        one_step(name, module, partial(attend, causal=causal), torch.randn(2, 100, 128), device)


def converted(device: str, folder: Path) -> None:
    """A random Llama, and more tokens than its window holds."""
    from transformers import LlamaConfig, LlamaForCausalLM

    sizes = {"hidden_size": 128, "intermediate_size": 128, "num_attention_heads": 2, "num_key_value_heads": 1}
    sizes |= {"vocab_size": 64, "num_hidden_layers": 2}
    model = LlamaForCausalLM(LlamaConfig.from_dict({"initializer_range": 0.1, **sizes}))
    model, ids = kla.replace_attention(model, window=16, keep=8).eval(), torch.randint(64, (2, 100))
    one_step("a pass", model, lambda model, ids: model(ids, use_cache=False).logits, ids, device)
    with torch.no_grad():
        options = {"do_sample": False, "eos_token_id": None, "output_logits": True, "return_dict_in_generate": True}
        out = model.generate(ids.to(device), max_new_tokens=4, **options)
        whole = model(out.sequences[:, :-1], use_cache=False).logits[:, -4:]
    compare("decoding against a whole pass", torch.stack(out.logits, 1), whole.cpu())


def regressor(device: str, folder: Path) -> None:
    times = np.random.default_rng(0).exponential(0.3, 300).cumsum()
    x = np.sin(times)[:, None]
    model = kla.SequenceRegressor(max_steps=1, device=device).fit(x, np.cos(times), times)
    model.save(folder)
    # On the CPU, whose own tests hold it to the reference, it goes on from a state.
    loaded, found = kla.SequenceRegressor.load(folder), model.predict(x, times)
    expected = loaded.predict(x[200:], times[200:], loaded.predict(x[:200], times[:200]).state)
    compare("the mean", torch.as_tensor(found.mean[200:]), torch.as_tensor(expected.mean))
    compare("the standard deviation", torch.as_tensor(found.std[200:]), torch.as_tensor(expected.std))


CHECKS: dict[str, Callable[[str, Path], None]] = {
    "diagonal": partial(train, "diagonal"),
    "full": partial(train, "full"),
    "drop-in": drop_in,
    "converted": converted,
    "regressor": regressor,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=CHECKS)
    args = parser.parse_args()
    torch.manual_seed(0)
    with TemporaryDirectory() as folder:
        CHECKS[args.check]("cuda" if torch.cuda.is_available() else "cpu", Path(folder))


if __name__ == "__main__":
    main()
