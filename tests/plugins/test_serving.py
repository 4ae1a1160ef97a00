"""`transformers serve` on this machine's loopback, with the `openai` client."""

import os
import signal
import socket
import subprocess
import sys
import time

import pytest

import kla
from kla.models.loading import save_model
from kla.models.tokenizer import byte_tokenizer
from tests.chat.test_chat import GREEDY, PLAIN
from tests.convert.test_commands import converted


@pytest.fixture
def client(tmp_path):
    openai = pytest.importorskip("openai")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    options = ["--trust-remote-code", "--host", "127.0.0.1", "--port", str(port), "--device", "cpu"]
    command = [sys.executable, "-m", "transformers.cli.transformers", "serve", *options]
    environment = os.environ | {"HF_MODULES_CACHE": str(tmp_path / "modules")}
    with subprocess.Popen(command, env=environment, start_new_session=True) as server:
        try:
            for _ in range(1200):
                with socket.socket() as probe:
                    if server.poll() is not None or not probe.connect_ex(("127.0.0.1", port)):
                        break
                time.sleep(0.1)
            direct = openai.DefaultHttpxClient(trust_env=False)  # no proxy
            yield openai.OpenAI(
                base_url=f"http://127.0.0.1:{port}/v1", api_key="none", max_retries=0, http_client=direct
            )
        finally:
            os.killpg(server.pid, signal.SIGKILL)  # each model has a process of its own


@pytest.mark.skipif(os.name != "posix", reason="it ends a process group")
def test_both_kinds_of_folder_are_served_streamed_and_not(client, tmp_path):
    converted(tmp_path / "converted", PLAIN, positions=64)  # the server refuses longer requests
    model = kla.KLAForCausalLM(kla.KLAConfig(hidden_size=16, num_hidden_layers=1, initializer_range=1.0))
    model.lm_head.weight.detach()[[byte for byte in range(257) if byte // 32 != 3]] *= 0.01  # it writes small letters
    save_model(tmp_path / "trained", model, model.state_dict(), byte_tokenizer())
    for folder in (tmp_path / "trained", tmp_path / "converted"):
        request = {"model": str(folder), "messages": [{"role": "user", "content": "Hello"}], "max_tokens": 6}
        whole = client.chat.completions.create(**request, temperature=0).choices[0].message.content
        chunks = client.chat.completions.create(**request, temperature=0, stream=True)
        assert whole == "".join(c.choices[0].delta.content or "" for c in chunks if c.choices)
        assert whole == kla.Chat(folder, **GREEDY).reply("Hello") != ""
