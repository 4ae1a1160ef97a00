"""The kinds of stored data that came with format 3: a fitted conversion, a saved chat and a regressor.

After record.py, `python -m tests.promises.test_since_format3 tests/promises/formatN` adds them to a new folder.
"""

import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file, save_file

import kla
from tests.promises import stored

FOLDERS = sorted(path.parent for path in Path(__file__).parent.glob("format*/fitted"))
READINGS = torch.arange(120.0).view(60, 2).sin()


@torch.no_grad()
def outputs(folder):
    chat = kla.Chat.load(folder / "saved.chat", folder / "fitted")
    found = kla.SequenceRegressor.load(folder / "regressor").predict(READINGS)
    logits = stored.open_model(folder / "fitted")(torch.arange(60)[None]).logits[0, -8:, 96:112]
    reply = torch.tensor(list(chat.reply("And then?").encode()))
    return {"logits": logits.contiguous(), "reply": reply, "mean": found.mean.float(), "std": found.std.float()}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda path: path.name)
def test_they_open_and_give_the_same_outputs(folder):
    torch.testing.assert_close(outputs(folder), load_file(folder / "since3.safetensors"), atol=1e-4, rtol=1e-3)


def record(folder):
    from kla.convert.fit.fitting import resize
    from kla.layers.window import Layout
    from tests.chat.test_chat import GREEDY, PLAIN
    from tests.convert.families import tiny
    from tests.convert.test_families import swapped_layers

    torch.manual_seed(0)
    sizes = {"vocab_size": 257, "hidden_size": 8, "intermediate_size": 8, "max_position_embeddings": 24}
    model, tokenizer = kla.replace_attention(tiny("llama", **sizes), window=4), kla.models.tokenizer.byte_tokenizer()
    resize(swapped_layers(model), [Layout(6, (25, 0), (1,)), Layout(6, (9, 2))])
    for tensor in (tensor for layer in swapped_layers(model) for tensor in layer.heads.state_dict().values()):
        tensor.normal_(0, 0.3)
    model.lm_head.weight.detach()[torch.arange(257) // 32 != 3] = 0  # it writes small letters
    model.config.kalman["template"] = {"turn_marks": [256], "system_prompt": [*b"<system>", 256]}
    tokenizer.chat_template = PLAIN
    model.save_pretrained(folder / "fitted"), tokenizer.save_pretrained(folder / "fitted")
    chat = kla.Chat(folder / "fitted", "Be brief.", **GREEDY)
    chat.reply("Hello")
    chat._folder = Path("fitted")  # not a path on this machine
    chat.save(folder / "saved.chat")
    kla.SequenceRegressor(max_steps=3).fit(READINGS, READINGS.sum(1)).save(folder / "regressor")
    save_file(outputs(folder), folder / "since3.safetensors")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
