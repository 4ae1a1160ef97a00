"""Each generator against a solver that sees only the tokens."""

from itertools import groupby, permutations

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kla.data import synthetic
from kla.data.indexed import IGNORE
from kla.data.synthetic import (
    A5Composition,
    Compression,
    FuzzyRecall,
    InContextRecall,
    Memorization,
    MultiQueryRecall,
    Parity,
    S3Composition,
    SelectiveCopying,
)

seeds = st.integers(0, 2**32 - 1)


def examples(task, count=4):
    for batch in (task.train_batch(range(count)), task.val_batch(range(count))):
        for name in ("input_ids", "labels"):
            assert batch[name].shape == (count, task.seq_len)
            assert batch[name].dtype == torch.int64
            assert batch[name].max() < task.vocab_size
        assert batch["input_ids"].min() >= 0
        assert (batch["labels"] != IGNORE).any(1).all()
        yield from zip(batch["input_ids"].tolist(), batch["labels"].tolist(), strict=True)


def look_up(tokens, keys):
    """At a key that has come before, the token that followed it the first time."""
    return [
        tokens[tokens.index(t) + 1] if t < keys and t in tokens[:place] else IGNORE for place, t in enumerate(tokens)
    ]


@given(st.integers(4, 40), st.integers(4, 70), seeds)
def test_recall(vocab, length, seed):
    paired = length // 2 * 2
    for tokens, labels in examples(InContextRecall(vocab, length, seed=seed)):
        assert labels == look_up(tokens[:paired], vocab // 2) + [IGNORE] * (length - paired)
        assert all(label in (IGNORE, shown) for label, shown in zip(labels, tokens[1:], strict=False))


@given(st.integers(20, 70), st.floats(0.05, 0.75), seeds)
def test_noisy_recall(length, fraction, seed):
    for tokens, labels in examples(InContextRecall(32, length, fraction, 16, seed=seed)):
        assert labels == look_up(tokens, 8)
        assert sum(token >= 16 for token in tokens) == pytest.approx(fraction * length, abs=2.001)
        assert all(8 <= after < 16 for token, after in zip(tokens, [*tokens[1:], 0], strict=True) if token < 8)


@given(st.integers(4, 20), st.integers(16, 70), st.integers(1, 4), seeds)
def test_fuzzy_recall(vocab, length, span, seed):
    for tokens, labels in examples(FuzzyRecall(vocab, length, span, seed=seed)):
        runs = [tuple(run) for _, run in groupby(tokens, lambda token: token < vocab // 2)]
        assert max(map(len, runs)) <= span
        known, solved = {}, []
        for key, value in zip(runs[::2], runs[1::2], strict=False):
            solved += [IGNORE] * len(key) + list(known.get(key, [IGNORE] * len(value)))
            known.setdefault(key, value)
        assert labels[: len(solved) - 1][: length - 1] == solved[1:length]
        assert all(label in (IGNORE, shown) for label, shown in zip(labels, tokens[1:], strict=False))


def test_fuzzy_recall_trains_on_keys_of_every_length_and_validates_on_the_longest():
    def key_lengths(batch):
        rows = ([len(list(run)) for _, run in groupby(row, lambda t: t < 8)] for row in batch["input_ids"].tolist())
        return {length for row in rows for length in row[:-1:2]}

    task = FuzzyRecall()
    assert key_lengths(task.train_batch(range(4))) == {1, 2, 3}
    assert key_lengths(task.val_batch(range(4))) == {3}


@given(st.integers(1, 20), st.integers(0, 30), st.integers(0, 30), seeds)
def test_multi_query_recall(pairs, spare_tokens, spare_places, seed):
    vocab = 2 * pairs + 1 + spare_tokens
    for tokens, labels in examples(MultiQueryRecall(vocab, 3 * pairs + spare_places, pairs, seed=seed)):
        assert labels == look_up(tokens, (vocab - 1) // 2)
        asked = [token for token in tokens[2 * pairs :] if token != vocab - 1]
        assert sorted(asked) == sorted(set(tokens[: 2 * pairs : 2]))


@given(st.integers(4, 20), st.integers(1, 10), st.integers(0, 40), seeds)
def test_selective_copying(vocab, copies, blanks, seed):
    for tokens, labels in examples(SelectiveCopying(vocab, 2 * copies + blanks, copies, seed=seed)):
        waiting = iter([token for token in tokens if token < vocab - 2])
        assert labels == [next(waiting) if token == vocab - 1 else IGNORE for token in tokens]
        assert next(waiting, None) is None


@given(st.integers(3, 40), st.integers(2, 33), seeds)
def test_memorization_keeps_its_facts_and_never_shows_them(vocab, length, seed):
    facts = {}
    for tokens, labels in examples(Memorization(vocab, length, seed=seed)):
        assert set(labels).isdisjoint(tokens)
        assert set(labels[::2]) == {IGNORE}
        for key, prompt, value in zip(tokens[::2], tokens[1::2], labels[1::2], strict=False):
            assert (prompt, value) == (vocab - 1, facts.setdefault(key, value))
    assert len(set(facts.values())) == len(facts)


@given(st.integers(3, 40), st.integers(2, 33), seeds)
def test_compression(vocab, length, seed):
    for tokens, labels in examples(Compression(vocab, length, seed=seed)):
        assert tokens.index(vocab - 1) == length - 1
        assert labels == [*tokens[:-1], IGNORE]


def test_the_decoder_of_compression_sees_the_last_position_only():
    hidden = torch.randn(2, 6, 8, requires_grad=True)
    out = Compression(seq_len=6).decoder(8)(hidden)
    out.backward(torch.randn_like(out))
    assert hidden.grad.abs().sum((0, 2)).bool().tolist() == [False] * 5 + [True]
    assert len(out[0].unique(dim=0)) == 6


@pytest.mark.parametrize(("kind", "things", "order"), [(A5Composition, 5, 60), (S3Composition, 3, 6), (Parity, 2, 2)])
def test_words_against_products_of_matrices(kind, things, order):
    group = np.eye(things)[list(permutations(range(things)))]
    group, task = group[np.linalg.det(group) > 0] if kind is A5Composition else group, kind(50)
    assert task.vocab_size == len(group) == order
    for tokens, labels in examples(task):
        product = np.eye(things)
        for token, label in zip(tokens, labels, strict=True):
            product = product @ group[token]
            assert (product == group[label]).all()


def rows(batch):
    return zip(batch["input_ids"].tolist(), batch["labels"].tolist(), strict=True)


@pytest.mark.parametrize("name", synthetic.__all__)
def test_lengths_grow_and_end_at_the_plain_task(name):
    kind = getattr(synthetic, name)
    task, plain = kind(seq_len=96, batch_size=2, grow_from=12, grow_steps=(1, 4)), kind(seq_len=96)
    batches = [task.train_batch(range(2 * step, 2 * step + 2)) for step in range(6)]
    assert [batch["labels"].shape for batch in batches] == [(16, 12), (16, 12), (8, 24), (4, 48), (2, 96), (2, 96)]
    assert all((batch["labels"] != IGNORE).any(1).all() for batch in batches)
    assert len(batches[0]["input_ids"].unique(dim=0)) > 12
    torch.testing.assert_close(batches[5], plain.train_batch(range(10, 12)))
    torch.testing.assert_close(task.val_batch(range(2)), plain.val_batch(range(2)))


def test_every_other_step_revisits_a_length_that_has_been_passed():
    def lengths(**options):
        task = Parity(seq_len=32, batch_size=1, grow_from=2, grow_steps=(10, 50), **options)
        return np.array([task.train_batch(range(step, step + 1))["labels"].shape[1] for step in range(250)])

    grown, mixed = lengths(), lengths(revisit=True)
    assert (mixed[::2] == grown[::2]).all()
    assert ((mixed >= 2) & (mixed <= grown)).all()
    assert np.histogram(mixed[51::2], [2, 4, 8, 16, 33])[0].min() >= 15  # of 100, so every octave gets its share


@pytest.mark.parametrize("published", [False, True])
@pytest.mark.parametrize("length", [4, 7, 24])
def test_short_examples_of_fuzzy_recall_have_shorter_runs(published, length):
    task = FuzzyRecall(32, span=8, published=published, grow_from=length, grow_steps=(1, 4))
    labels = task.train_batch(range(16))["labels"]
    assert labels.shape[1] == length
    assert (labels != IGNORE).any(1).all()


def test_only_validation_asks_for_unlisted_keys():
    task = MultiQueryRecall(64, 40, 8, unlisted=5)
    for batch, count in ((task.train_batch(range(8)), 0), (task.val_batch(range(8)), 5)):
        for tokens, labels in rows(batch):
            assert labels == look_up(tokens, 31)
            assert len({token for token in tokens[16:] if token < 31} - set(tokens[:16])) == count


def test_published_selective_copying():
    gaps = []
    for tokens, labels in examples(SelectiveCopying(published=True), 100):
        places = [place for place, token in enumerate(tokens) if token < 14]
        assert labels == [IGNORE] * 240 + [tokens[place] for place in places]
        assert (places[-1], tokens[239:]) == (238, [15] + [14] * 16)
        gaps.append(np.diff([-1, *places]) - 1)
    assert np.var(gaps) == pytest.approx(223 * 15 / 256, rel=0.1)  # binomial; places drawn at random would give 180


@pytest.mark.parametrize(
    ("task", "keys", "values"),
    [
        (InContextRecall(published=True), 8, 16),
        (InContextRecall(32, 128, 0.2, 16, published=True), 8, 16),
        (FuzzyRecall(published=True), 7, 15),
    ],
)
def test_published_recall(task, keys, values):
    assert all(tokens[1:] == labels[:-1] for tokens, labels in rows(task.train_batch(range(4))))
    for tokens, labels in rows(task.val_batch(range(20))):
        known, solved = {}, []
        for kind, group in groupby([*tokens, labels[-1]], lambda token: (token >= keys) + (token >= values)):
            run = tuple(group)
            key = run if kind == 0 else key if kind == 1 else None  # noqa: F821
            solved += known[key] if kind == 1 and key in known else [IGNORE] * len(run)
            if kind == 1:
                assert known.setdefault(key, run) == run
                assert (len(set(key)), len(set(run))) == (getattr(task, "span", 1), len(run))
        assert labels == solved[1:]
        assert labels[-1] != IGNORE


def test_published_multi_query_recall():
    asked = []
    for tokens, labels in examples(MultiQueryRecall(256, 128, 4, published=True), 100):
        listed = dict(zip(tokens[:8:2], tokens[1:8:2], strict=True))
        places = [place for place, label in enumerate(labels) if label != IGNORE]
        assert {tokens[place]: labels[place] for place in places} == listed
        assert len(set(listed.values())) == 4
        asked += places
    assert all(place % 2 == 0 for place in asked)
    assert np.median(asked) < 30  # of 8 to 126


def test_published_compression_asks_for_the_prompt_too():
    task = Compression(published=True)
    assert all(tokens == labels for tokens, labels in examples(task))
    assert len(task.decoder(7)(torch.randn(1, 32, 7))[0].unique(dim=0)) == 32


@pytest.mark.parametrize("name", synthetic.__all__)
def test_an_example_depends_on_its_number_its_split_and_the_seed_alone(name):
    task, other = getattr(synthetic, name)(seed=1), getattr(synthetic, name)(seed=2)
    whole = task.train_batch(range(6))
    torch.testing.assert_close(task.train_batch(range(4, 6)), {key: rows[4:] for key, rows in whole.items()})
    batches = whole, task.val_batch(range(6)), other.train_batch(range(6))
    assert len(torch.cat([batch["input_ids"] for batch in batches]).unique(dim=0)) == 18


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        (InContextRecall, {"seq_len": 3}, "no room for two pairs"),
        (InContextRecall, {"noise_fraction": 1.0}, "below 1"),
        (InContextRecall, {"noise_fraction": 0.2}, "noise_vocab_size must be at least 1"),
        (InContextRecall, {"noise_vocab_size": 16}, "vocab_size must be at least 20"),
        (FuzzyRecall, {"seq_len": 11}, "seq_len must be at least 12"),
        (MultiQueryRecall, {"pairs": 128}, "vocab_size must be at least 257 for 128 pairs"),
        (MultiQueryRecall, {"pairs": 64}, "seq_len must be at least 192 for 64 pairs"),
        (SelectiveCopying, {"copies": 129}, "seq_len must be at least 258"),
        (Memorization, {"seq_len": 1}, "seq_len must be at least 2"),
        (Compression, {"val_samples": -1}, "val_samples must be at least 0"),
        (Parity, {"grow_from": 2}, "set both"),
        (Parity, {"revisit": True}, "revisit needs lengths that grow"),
        (Parity, {"grow_from": 2, "grow_steps": (5, 5)}, "a first step and a later one"),
        (FuzzyRecall, {"grow_from": 3, "grow_steps": (0, 5)}, "grow_from must be at least 4"),
        (InContextRecall, {"seq_len": 3, "grow_from": 9, "grow_steps": (0, 5)}, "seq_len 3 leaves no room"),
        (InContextRecall, {"grow_from": 3, "grow_steps": (0, 5)}, "grow_from 3 leaves no room"),
        (MultiQueryRecall, {"unlisted": 40}, "seq_len must be at least 136 for 32 pairs and 40 unlisted"),
        (A5Composition, {"seq_len": 0}, "seq_len must be a positive integer"),
    ],
)
def test_sizes_that_cannot_work_are_refused(task, options, message):
    with pytest.raises(ValueError, match=message):
        task(**options)
