"""Tiny transformers models, with weights large enough for the context to matter."""

import transformers

SIZES = {
    "vocab_size": 31,
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 8,
    "initializer_range": 0.2,
    "bos_token_id": 0,
    "eos_token_id": None,
    "pad_token_id": 0,
}
DECODERS = {
    "llama": {},
    "gpt2": {"scale_attn_by_inverse_layer_idx": True},
    "qwen2": {},
    "qwen3": {},
    "mistral": {"sliding_window": 12},
    "gemma2": {"sliding_window": 3, "attn_logit_softcapping": 1.0, "query_pre_attn_scalar": 2},
    "phi3": {"partial_rotary_factor": 0.5},
    "gpt_neox": {"rotary_pct": 0.5},
    "cohere": {},
    "cohere2": {"sliding_window": 12, "layer_types": ["sliding_attention", "full_attention"]},
    "minicpm3": {"num_key_value_heads": 4, "kv_lora_rank": 8, "q_lora_rank": 8, "head_dim": 32},
    "gpt_oss": {"sliding_window": 12, "num_local_experts": 2, "num_experts_per_tok": 1},
}


def tiny(family, auto=transformers.AutoModelForCausalLM, attn_implementation=None, **options):
    config = transformers.AutoConfig.for_model(family, **SIZES | DECODERS.get(family, {}) | options)
    eager = "eager" if family in ("gemma2", "gpt_oss") else None  # sdpa has no soft cap and no learned sink
    return auto.from_config(config, attn_implementation=attn_implementation or eager).eval()
