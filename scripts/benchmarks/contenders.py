"""What is timed. Each function builds its inputs, and returns a call that does one unit of work."""

from collections.abc import Callable, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import kla
from kla.layers.softmax import SoftmaxAttention

Work = Callable[[], object]
WIDTH, SLOTS, HEADS = 256, 16, 4
# 135M parameters with full mixers, at the width, depth and vocabulary of SmolLM2-135M.
LARGE = {"hidden_size": 576, "num_hidden_layers": 30, "vocab_size": 49_152, "intermediate_size": 896}


def differentiated(function: Callable[[], Sequence[Tensor]], leaves: Sequence[Tensor]) -> Work:
    """A forward and a backward pass, with a dense gradient for every output."""
    with torch.no_grad():
        given = [torch.randn_like(out) for out in function()]
    return lambda: torch.autograd.grad(function(), leaves, given)


def scan_inputs(B: int, T: int) -> list[Tensor]:
    q, k = (F.normalize(torch.randn(B, T, SLOTS), dim=-1) for _ in range(2))
    log_decay = -torch.rand(WIDTH, SLOTS) / 2
    inputs = q, k, torch.randn(B, T, WIDTH), torch.rand(B, T, WIDTH), log_decay, -(2 * log_decay).expm1()
    return [x.requires_grad_() for x in inputs]


def scan(B: int, T: int, outputs: int = 2) -> Work:
    """The gradient flows from the mean and, with two `outputs`, from the variance."""
    inputs = scan_inputs(B, T)
    return differentiated(lambda: kla.ops.diagonal_scan(*inputs)[:outputs], inputs)


def fading_scan(B: int, T: int) -> Work:
    """With no readings and no process noise, beliefs and gradients decay through the denormal numbers."""
    inputs = scan_inputs(B, T)
    with torch.no_grad():
        inputs[3][:, 1:] = inputs[5][:] = 0
    return differentiated(lambda: kla.ops.diagonal_scan(*inputs)[:2], inputs)


def sdpa(B: int, T: int) -> Work:
    inputs = [torch.randn(B, HEADS, T, WIDTH // HEADS, requires_grad=True) for _ in range(3)]
    return differentiated(lambda: [F.scaled_dot_product_attention(*inputs, is_causal=True)], inputs)


class Softmax(nn.Module):
    """The least that a softmax layer does: no biases and no rotary positions."""

    def __init__(self, width: int = WIDTH, heads: int = HEADS) -> None:
        super().__init__()
        self.qkv, self.out = nn.Linear(width, 3 * width, bias=False), nn.Linear(width, width, bias=False)
        self.num_heads = heads

    def heads(self, x: Tensor) -> list[Tensor]:
        return [part.unflatten(2, (self.num_heads, -1)).transpose(1, 2) for part in self.qkv(x).chunk(3, 2)]

    def forward(self, x: Tensor) -> Tensor:
        return self.out(F.scaled_dot_product_attention(*self.heads(x), is_causal=True).transpose(1, 2).flatten(2))


def _transformers_mamba(**options: bool) -> nn.Module:
    from transformers import MambaConfig, logging
    from transformers.models.mamba.modeling_mamba import MambaMixer

    logging.set_verbosity_error()
    return MambaMixer(MambaConfig(hidden_size=WIDTH, state_size=SLOTS, expand=1, num_hidden_layers=1, **options), 0)


def _mambapy(pscan: bool) -> nn.Module:
    from mambapy.mamba import MambaBlock, MambaConfig

    return MambaBlock(MambaConfig(WIDTH, 1, d_state=SLOTS, expand_factor=1, pscan=pscan))


def gated_delta_net(width: int, heads: int) -> nn.Module:
    from transformers import Qwen3NextConfig, logging
    from transformers.models.qwen3_next.modeling_qwen3_next import Qwen3NextGatedDeltaNet

    logging.set_verbosity_error()
    sizes = {f"linear_num_{part}_heads": heads for part in ("key", "value")}
    sizes |= {f"linear_{part}_head_dim": width // heads for part in ("key", "value")}
    return Qwen3NextGatedDeltaNet(Qwen3NextConfig(hidden_size=width, **sizes), 0)


LAYERS: dict[str, Callable[[], nn.Module]] = {
    "diagonal": lambda: kla.KalmanLinearAttention(WIDTH, d_state=SLOTS),
    "full": lambda: kla.KalmanLinearAttention(WIDTH, covariance="full", num_heads=8),
    "softmax": Softmax,
    "transformers' Gated DeltaNet": lambda: gated_delta_net(WIDTH, 8),
    "mambapy": lambda: _mambapy(pscan=True),
    "transformers' Mamba": _transformers_mamba,
    "transformers' Mamba with mambapy's scan": lambda: _transformers_mamba(use_mambapy=True),
}


def layer(name: str, B: int, T: int) -> Work:
    module, x = LAYERS[name](), torch.randn(B, T, WIDTH, requires_grad=True)
    return differentiated(lambda: [module(x)], [x, *module.parameters()])


def multihead(kind: type, width: int, heads: int, B: int, T: int, causal: bool) -> Work:
    """torch's module needs the mask beside the hint, and then runs its fused causal kernel."""
    module, x = kind(width, heads, batch_first=True), torch.randn(B, T, width, requires_grad=True)
    mask = nn.Transformer.generate_square_subsequent_mask(T) if causal else None
    options = {"need_weights": False, "attn_mask": mask, "is_causal": causal}
    leaves = [x, *(p for name, p in module.named_parameters() if causal or "dynamics" not in name)]
    return differentiated(lambda: module(x, x, x, **options)[:1], leaves)


def softmax_mixer(T: int, documents: int) -> Work:
    """That of our language model, on documents of random lengths in one row."""
    module, x = SoftmaxAttention(WIDTH, HEADS), torch.randn(1, T, WIDTH, requires_grad=True)
    reset = torch.randperm(T)[None] < documents - 1 if documents > 1 else None
    return differentiated(lambda: [module(x, None, reset)], [x, *module.parameters()])


def floor(B: int, T: int) -> Work:
    """The diagonal layer's matrix products, each by itself, and its scan."""
    parts = [scan(B, T, outputs=1)]
    for linear in (m for m in LAYERS["diagonal"]().modules() if isinstance(m, nn.Linear)):
        leaves = torch.randn(B * T, linear.in_features, requires_grad=True), linear.weight
        parts.append(differentiated(lambda leaves=leaves: [F.linear(*leaves)], leaves))
    return lambda: [part() for part in parts]


def step(name: str) -> Work:
    module, x = LAYERS[name](), torch.randn(1, WIDTH)
    state = module.step(x).state
    return lambda: module.step(x, state)


def softmax_step(
    T: int, width: int = WIDTH, heads: int = HEADS, dtype: torch.dtype = torch.float32
) -> Callable[[], Tensor]:
    """Into a cache that is allocated already."""
    module, x = Softmax(width, heads).to(dtype), torch.randn(1, 1, width, dtype=dtype)
    cache = torch.randn(2, 1, heads, T, width // heads, dtype=dtype)

    def work() -> Tensor:
        q, cache[0, :, :, -1:], cache[1, :, :, -1:] = module.heads(x)
        return module.out(F.scaled_dot_product_attention(q, *cache).transpose(1, 2).flatten(2))

    return work


def mamba_step() -> Work:
    from transformers import DynamicCache

    module, x = _transformers_mamba().eval(), torch.randn(1, 1, WIDTH)
    cache = DynamicCache(config=module.config)
    module(torch.randn(1, 4, WIDTH), cache)
    return lambda: module(x, cache)


def training_step(mixers: str) -> Work:
    """At the recipe of configs/shakespeare.yaml."""
    model, ids = kla.KLAForCausalLM(kla.KLAConfig(mixers=mixers)), torch.randint(256, (12, 64))
    optimiser = torch.optim.AdamW(model.parameters(), fused=True)

    def work() -> None:
        optimiser.zero_grad()
        model(ids, labels=ids).loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()

    return work


def generation(mixers: str, tokens: int) -> Work:
    model, prompt = kla.KLAForCausalLM(kla.KLAConfig(mixers=mixers)).eval(), torch.randint(256, (1, 16))
    return lambda: model.generate(prompt, max_new_tokens=tokens, do_sample=False)


def large_model() -> nn.Module:
    return kla.KLAForCausalLM(kla.KLAConfig(mixers="full", **LARGE)).eval()


def decoded_token(model: nn.Module) -> Work:
    from kla.models.compat import CACHE

    token = torch.zeros(1, 1, dtype=torch.long)
    cache = {CACHE: model(token)[CACHE]}
    return lambda: model(token, **cache)


def reading_weights(model: nn.Module) -> dict[str, Work]:
    """The fastest ways to read as many numbers once, from one block of memory."""
    flat = torch.cat([p.flatten() for p in model.parameters()])
    rows, vector = flat[: len(flat) // 1024 * 1024].view(-1, 1024), torch.ones(1024)
    return {"summing its weights": flat.sum, "one product with its weights": lambda: rows @ vector}
