import bz2
import csv
import gzip
import io
import json
import lzma
import tracemalloc
import zipfile
from itertools import islice

import datasets
import pyarrow
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from tokenizers import Tokenizer, models, pre_tokenizers, trainers
from torch.testing import assert_close
from transformers import PreTrainedTokenizerFast

from kla.data.sources import Source
from kla.data.text import TextDataModule, _shuffled
from kla.data.tokens import encode
from kla.models.tokenizer import byte_tokenizer, load_tokenizer
from tests.models.test_language import make

DOCUMENTS = ["A café, and “quotes”.", 'Two\n\nlines; "quoted"', "007", "NA"]
PROSE = "\n".join(DOCUMENTS) + "\n"
LINES = "".join(json.dumps({"id": 1, "text": text}, ensure_ascii=False) + "\n\n" for text in DOCUMENTS)


def table(delimiter):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator="\n").writerows([("id", "Text"), *enumerate(DOCUMENTS), ()])
    return file.getvalue()


def packed(documents):
    return [token for text in documents for token in (256, *text.encode())]


@pytest.fixture
def load(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / ".datasets")

    def load(name, content=None, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        data = TextDataModule(name, **{"seq_len": 4, "val_fraction": 0, "cache_dir": ".cache"} | options)
        data.prepare_data()
        return data

    return load


def tokens(data, part="train"):
    return data.corpus.tokens(part).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_files_as_people_save_them_give_the_same_tokens(load, encoding, newline):
    files = {"A.TXT": PROSE, "a.JSONL": LINES, "a.CSV": table(","), "b.csv": table(";"), "a.tsv": table("\t")}
    for name, text in files.items():
        data = load(name, text.replace("\n", newline).encode(encoding))
        assert tokens(data) == packed([PROSE] if text is PROSE else DOCUMENTS), name


@pytest.mark.parametrize(
    ("text", "encoding"), [("plain ", "utf-16-be"), ("café ", "cp1252"), ("ağaç ", "cp1254"), ("időjárás ", "cp1250")]
)
def test_an_encoding_with_no_mark_is_never_guessed(load, text, encoding):
    with pytest.raises(ValueError, match=r"line 1: this is not UTF-8.*--data.encoding"):
        tokens(load("a.txt", (text * 9).encode(encoding)))
    assert tokens(load("a.txt", (text * 9).encode(encoding), encoding=encoding)) == packed([text * 9])


def test_a_space_after_the_delimiter_is_text_unless_the_header_has_it_too(load):
    assert tokens(load("a.csv", 'id, text\n1, "a, b"\n2, more\n')) == packed(["a, b", "more"])
    assert tokens(load("b.csv", "id,text\n1, indented\n")) == packed([" indented"])


def test_compressed_files(load):
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as file:
        file.writestr("a.jsonl", LINES)
    files = {suffix: module.compress(LINES.encode()) for suffix, module in {"GZ": gzip, "bz2": bz2, "xz": lzma}.items()}
    files |= {"zst": pyarrow.compress(LINES.encode(), "zstd", asbytes=True), "zip": archive.getvalue()}
    for suffix, content in files.items():
        assert tokens(load(f"a.jsonl.{suffix}", content)) == packed(DOCUMENTS)


def test_parquet_saved_data_sets_folders_and_globs(load, tmp_path, caplog):
    rows = datasets.Dataset.from_dict({"body": [*DOCUMENTS, None]})
    rows.to_parquet("a.PARQUET")
    rows.save_to_disk("saved")
    (tmp_path / "books/more").mkdir(parents=True)
    for name, text in zip(["1.txt", "2.md", "more/3.txt", "more/4.TXT", "z.png"], [*DOCUMENTS, "x"], strict=True):
        (tmp_path / "books" / name).write_text(text, "utf-8")
    for name in ("a.PARQUET", "saved", "books", "books/**/[1-4].*"):
        assert tokens(load(name, column="body")) == packed(DOCUMENTS), name
    assert "skipping 1 row(s) with no text or no answer, the first at row 5" in caplog.text
    assert "z.png" in caplog.text


@pytest.mark.parametrize("streaming", [False, True])
def test_a_hub_data_set_is_read_once(load, tmp_path, monkeypatch, streaming):
    (tmp_path / "a.jsonl").write_text(LINES, "utf-8")
    calls = []

    def local(name, subset, split, streaming):
        calls.append((name, subset, split, streaming))
        return datasets.Dataset.from_json("a.jsonl", streaming=streaming)

    monkeypatch.setattr(datasets, "load_dataset", local)
    for _ in range(2):
        data = load("owner/name", subset="small", split="test", streaming=streaming, max_tokens=30)
        assert tokens(data) == packed(DOCUMENTS)[:32]
    assert calls == [("owner/name", "small", "test", streaming)]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.jsonl", '{"text": "a"}\n\n{"text": "b\n', "a.jsonl, line 3: broken JSON"),
        ("a.jsonl", '{"text": "a"}\n{"body": "b"}\n', "a.jsonl, line 2: no column is called 'text'"),
        ("a.jsonl", '{"text": ["a"]}\n', "a.jsonl, line 1: .* not text"),
        ("a.csv", 'id,text\n1,"a\nb"\n2,c,d\n', "a.csv, line 4: broken row .3 fields"),
        ("a.csv", 'id,text\n1,"open\n2,b\n', "a.csv, line 2: broken row"),
        ("a.txt", "é\n".encode() + b"\n\xe9t\xe9", "a.txt, line 3: this is not UTF-8"),
        ("a.txt", "ok\nПривет, мир".encode("cp1251"), "a.txt, line 2: .*--data.encoding"),
        ("a.txt", "서눌껌 빵즈".encode("cp949"), "a.txt, line 1: .*--data.encoding"),
        ("a.txt", "アケクェ".encode("cp932"), "a.txt, line 1: .*--data.encoding"),
        ("a.txt", b"a line of text, and then\nanother with a zero \0", "a.txt, line 2: this is not UTF-8 text"),
        ("a.txt.gz", gzip.compress(PROSE.encode())[:-9], "a.txt.gz is damaged"),
        ("a.parquet", b"PAR1", "a.parquet cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.startswith("a.") else "",
)
def test_a_fault_names_the_file_the_line_and_the_cause(load, name, content, message):
    with pytest.raises(ValueError, match=message):
        load(name, content)


def test_the_cache_is_reused_until_it_or_the_file_changes(load, monkeypatch):
    first = load("a.txt", "first text")
    with monkeypatch.context() as patch:
        patch.delattr(Source, "documents")
        assert tokens(load("a.txt")) == packed(["first text"])
    (first.corpus.folder / "train.bin").write_bytes(b"cut")
    assert tokens(load("a.txt")) == packed(["first text"])
    assert tokens(load("a.txt", "another text")) == packed(["another text"])


def test_validation_text_is_not_in_training(load):
    assert tokens(data := load("a.txt", "abcdefghijklmnopqrs", val_fraction=0.25), "val") == list(b"opqrs")
    assert data.train_batch(range(200))["labels"].max() == ord("n")
    documents = [f"document {n:02}" for n in [*range(18), 3, 18]]
    data = load("a.csv", "\n".join(["text", *documents]), val_fraction=0.21)
    assert tokens(data) == packed(documents[:16])
    assert tokens(data, "val") == packed(["document 16", "document 17", "document 18"])


def test_an_epoch_takes_each_window_once_in_a_new_order(load):
    data = load("a.txt", bytes(range(33, 127)), seed=5, batch_size=11)
    batches = list(islice(data.train_dataloader(), 4))
    epochs = torch.cat([batch["labels"] for batch in batches]).view(2, 22, 4)
    assert [len(epoch.unique()) for epoch in epochs] == [88, 88]
    assert not torch.equal(*epochs[..., 0].argsort(1))
    assert_close(batches[0]["input_ids"][:, 1:], batches[0]["labels"][:, :-1])


@given(st.integers(1, 300), st.integers(0, 2**32))
def test_shuffling_is_a_permutation(size, seed):
    assert sorted(_shuffled(index, size, seed) for index in range(size)) == list(range(size))


def test_no_document_sees_another(load):
    batch, model = load("a.jsonl", LINES, seq_len=len(packed(DOCUMENTS)) - 1).train_batch(range(1)), make()
    model.resize_token_embeddings(257, mean_resizing=False)
    alone = torch.cat([model(torch.tensor([packed([text])])).logits for text in DOCUMENTS], 1)
    assert_close(model(batch["input_ids"], reset=batch["reset"]).logits, alone[:, :-1])


def test_memory_does_not_grow_with_one_giant_line(load, tmp_path):
    peaks = []
    for megabytes in (3, 12):
        (tmp_path / "a.txt").write_bytes(b"word" * (megabytes << 18))
        tracemalloc.start()
        load("a.txt", val_fraction=0.1).train_batch(range(8))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def subword_tokenizer():
    """As Llama's: it marks the start of a text, and has two marks for a document."""
    backend = Tokenizer(models.BPE())
    backend.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first")
    backend.train_from_iterator([PROSE], trainers.BpeTrainer(special_tokens=["<s>", "</s>"], show_progress=False))
    return PreTrainedTokenizerFast(tokenizer_object=backend, bos_token="<s>", eos_token="</s>")


@pytest.mark.parametrize("name", ["bytes", "subword", "openai-community/gpt2"])
def test_tokenizing_in_pieces_equals_tokenizing_at_once(name, monkeypatch):
    try:
        tokenizer = subword_tokenizer() if name == "subword" else load_tokenizer(name)
    except ValueError:
        pytest.skip(f"{name} is not downloaded")
    monkeypatch.setattr("kla.data.tokens.PIECE", 60)
    text = "".join(next(iter(document)) for document in islice(Source().documents(), 2)) + PROSE * 9
    ids = [int(token) for piece in encode([[text[:999], text[999:]]], tokenizer) for token in piece.ids]
    assert ids == tokenizer(text, add_special_tokens=False, verbose=False)["input_ids"]


def test_two_marks_frame_each_document_and_the_start_is_no_label(load):
    tokenizer = subword_tokenizer()
    data = load("a.jsonl", LINES, tokenizer=tokenizer)
    assert tokens(data) == [token for text in DOCUMENTS for token in (0, *tokenizer.encode(text), 1)]
    labels = data.train_batch(range(50))["labels"]
    assert 0 not in labels and 1 in labels and -100 in labels


@given(st.text())
def test_the_byte_tokenizer_is_utf8(text):
    tokenizer = byte_tokenizer()
    assert tokenizer.encode(text) == list(text.encode())
    assert tokenizer.decode(list(text.encode())) == text
