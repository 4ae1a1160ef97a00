"""Window attention fused for CPUs, for inference on tokens with no marks. A task is one key-value head of one sequence.

It walks 16 tokens at a time, which lie in the lanes. The exact tokens are rows: first a ring of the window and the 16
new tokens, then the kept ones. Each row is seen from its own place until some later one.
"""

from typing import Any, NamedTuple

import numpy as np

from kla.ops.cpu.launch import helper, inline, kernel, launch, subroutine, team_size
from kla.ops.cpu.matrices import entry, get, matrix, product, put, read_matrix, transposed, write_matrix
from kla.ops.cpu.simd import LANES, Vec, exp, full, lane_numbers, load, log, store, where
from kla.ops.full.cpu import chunk
from kla.ops.full.cpu.chunk import gather, scatter
from kla.ops.window import FADE, FOREVER, LEAD, LEVELS, MAX_SCORE, PHRASE, PLACE_BITS, SINK_BIT, SINKS
from kla.ops.window.cpu_filter import Weights, mix, new_maps, read_maps, take_in


class Rules(NamedTuple):
    """`Scores`, with a number for every None."""

    scale: float
    softcap: float
    span: int
    spare: Any
    horizon: int
    window: int


class Rows(NamedTuple):
    keys: Any
    values: Any
    bare: Any  # of the ring
    place: Any
    until: Any
    holder: Any  # for each slot, the row that holds its token: in the ring, if it has only just won the slot


def attend(tokens: tuple, weights: Weights, rules: Rules, old: tuple, new: tuple, out: tuple) -> None:
    """`tokens` are as `Tokens` with time before heads. A state is a flattened `WindowState`."""
    (B, T, H, _), work = tokens[1].shape, old[2].size * tokens[0].shape[2] * LANES
    launch(_attend, B * H, team_size(work * T // H), tokens, weights, rules, old, new, out)


@helper
def _new_rows(like: np.ndarray, ring: int, slots: int, S: int, D: int) -> Rows:
    keys = matrix(like, ring + slots, S)
    place, until = np.zeros(len(keys), np.int64), np.zeros(len(keys), np.int64)
    return Rows(keys, matrix(like, ring + slots, D), matrix(like, ring, S), place, until, np.zeros(slots, np.int64))


@subroutine
def _copy(target: np.ndarray, source: np.ndarray) -> None:
    for j in range(0, min(len(target), len(source)), LANES):
        store(target, (j,), load(source, (j,)))


@inline
def _kept_until(place: int, rules: Rules) -> int:
    return place + min(rules.span, FOREVER // 2 if place < SINKS else max(rules.horizon + 1, rules.window))


@subroutine
def _exchange(r: Rows, state: tuple, at: tuple, count: int, rules: Rules, reading: bool) -> None:
    """Read the rows from a state, or write them to one."""
    (b, h), ring, slots = at, rules.window + LANES, len(r.holder)
    for i in range(slots + rules.window):
        place = state[7][b, h, i] if i < slots else count - rules.window + i - slots
        row = ring + i if i < slots else place % ring
        if reading:
            _copy(r.keys[row], state[2][b, h, i]), _copy(r.values[row], state[3][b, h, i])
            r.place[row] = place
            if i < slots:
                r.holder[i], r.until[row] = row, _kept_until(place, rules) if state[6][b, h, i] >= 0 else -1
            else:
                _copy(r.bare[row], state[4][b, h, i - slots])
                r.until[row] = place + min(rules.window, rules.span) if place >= 0 else -1
        else:
            _copy(state[2][b, h, i], r.keys[row]), _copy(state[3][b, h, i], r.values[row])
            if i >= slots:
                _copy(state[4][b, h, i - slots], r.bare[row])


@subroutine
def _compete(
    r: Rows, priority: np.ndarray, places: np.ndarray, score: np.ndarray, first: int, count: int, rules: Rules
) -> None:
    """Each token that leaves the window takes the slot of the worst kept one, if it is better."""
    worst = np.argmin(priority)
    for place in range(max(first, 0), first + count):
        value = score[place - first] if score[place - first] == score[place - first] else np.float32(0)
        level = (
            int((np.float32(min(max(value, -MAX_SCORE), MAX_SCORE)) + np.float32(MAX_SCORE)) * LEVELS) + FADE * place
        )
        own = (1 << SINK_BIT if place < SINKS else level << PLACE_BITS) + place % (1 << PLACE_BITS)
        if own > priority[worst]:
            r.until[r.holder[worst]] = min(r.until[r.holder[worst]], place + rules.window)
            priority[worst], places[worst], r.holder[worst] = own, place, place % (rules.window + LANES)
            r.until[r.holder[worst]] = _kept_until(place, rules)
            worst = np.argmin(priority)


@subroutine
def _with_neighbours(scores: np.ndarray, count: int, last: np.ndarray, taken: int, lead: int) -> None:
    """Turn the first row of `scores` into the whole scores of the tokens that leave. The `last` scores move on."""
    for i in range(count):
        phrase, used, own = scores[0, i], max(1, min(taken + i, 2 * LEAD + 1)), last[1, 2 * LEAD - lead]
        for lag in range(1, used):
            phrase += last[0, 2 * LEAD - lag]
        for kind in range(2):
            for j in range(2 * LEAD - 1):
                last[kind, j] = last[kind, j + 1]
            last[kind, 2 * LEAD - 1] = scores[kind, i]
        scores[0, i] = own + PHRASE * phrase / used


@subroutine
def _settle(r: Rows, ring: int) -> None:
    """Move the new winners out of the ring."""
    for slot in range(len(r.holder)):
        row, own = r.holder[slot], ring + slot
        if row != own:
            _copy(r.keys[own], r.keys[row]), _copy(r.values[own], r.values[row])
            r.place[own], r.until[own], r.until[row], r.holder[slot] = r.place[row], r.until[row], -1, own


@subroutine
def _softmax(r: Rows, logits: np.ndarray, tiles: tuple, now: int, head: int, rules: Rules, out: np.ndarray) -> Vec:
    """Fill `out` for the queries from the place `now` on, and return the log-sum-exp."""
    (q, far_q), order = tiles, lane_numbers(logits)
    product(logits, r.keys, q, full(q, rules.scale))
    top = full(q, rules.spare[head] if rules.spare.size else -1e30)
    for row in range(len(logits)):
        logit, place = get(logits, row, 0), r.place[row]
        if place < SINKS and now + LANES > rules.horizon and r.until[row] > now:
            far = full(q, 0)
            for i in range(len(q)):
                far += get(far_q, i, 0) * entry(r.keys, row, i)
            logit = where(order < max(rules.horizon + 1, place + rules.window) - now, logit, far * rules.scale)
        if rules.softcap:
            logit = rules.softcap - 2 * rules.softcap / (1 + exp(logit * (2 / rules.softcap)))
        logit = where(order < r.until[row] - now, where(order < place - now, -1e30, logit), full(q, -1e30))
        put(logits, row, 0, logit)
        top = where(top < logit, logit, top)
    total = exp(rules.spare[head] - top) if rules.spare.size else full(q, 0)
    for row in range(len(logits)):
        weight = exp(get(logits, row, 0) - top)
        put(logits, row, 0, weight)
        total += weight
    product(out, r.values.T, logits, 1 / total)
    return top + log(total)


@kernel
def _attend(start: int, stop: int, tokens: tuple, w: Weights, rules: Rules, old: tuple, new: tuple, out: tuple) -> None:
    q, k, v, bare_q, bare_k, far_q = tokens
    (_, T, H, S), D, slots, ring = k.shape, v.shape[3], old[6].shape[2], rules.window + LANES
    groups, like = q.shape[2] // H, w.lse_centre
    c, s, r = chunk.new_chunk(like, S, D), chunk.new_scratch(like, S, D), _new_rows(like, ring, slots, S, D)
    m, logits = new_maps(like, groups, S, D, w.judge_in[1].shape[1]), matrix(like, ring + slots, LANES)
    far, mixed, numbers = matrix(like, S, LANES), matrix(like, D, LANES), matrix(like, LANES, LANES)
    for task in range(start, stop):
        b, h = divmod(task, H)
        before, priority, places = old[8][b], new[6][b, h], new[7][b, h]
        r.until.fill(-1), r.keys[:ring].fill(0), r.values[:ring].fill(0), r.bare.fill(0)
        _exchange(r, old, (b, h), before, rules, T > 0), read_maps(m, w, h)
        read_matrix(c.mean, old[0][b, h]), read_matrix(c.cov, old[1][b, h])
        for t0 in range(0, T, LANES):
            now, count = before + t0, min(LANES, T - t0)
            first = now - rules.window  # the place of the first token to leave
            for i in range(LANES):
                numbers[3, i] = i < count
            for i in range(count):
                row = (now + i) % ring
                _copy(r.keys[row], k[b, t0 + i, h]), _copy(r.values[row], v[b, t0 + i, h])
                _copy(r.bare[row], bare_k[b, t0 + i, h])
                r.place[row], r.until[row] = now + i, now + i + min(rules.window, rules.span)

            entering = first + min(LEAD, rules.window)
            filtering = entering + count > SINKS
            if filtering:
                for i in range(LANES):
                    (
                        _copy(s.key_rows[i], r.bare[(entering + i) % ring]),
                        _copy(s.value_rows[i], r.values[(entering + i) % ring]),
                    )
                transposed(m.keyed, s.key_rows), transposed(s.valued, s.value_rows)
                take_in(c, s, m, w, h, entering, count, numbers)
                _with_neighbours(numbers, count, new[5][b, h], entering - SINKS + 1, entering - first)
            _compete(r, priority, places, numbers[0], first, count, rules)

            used = (ring + min(slots, max(first + count, 0)) + 3) // 4 * 4
            filled = lane_numbers(like) + (first - SINKS + 1 if rules.span > rules.window else -LANES)
            for head in range(h * groups, (h + 1) * groups):
                gather(s.q, s.key_rows, q[b], t0, head, numbers[3])
                if now + LANES > rules.horizon:
                    gather(far, s.key_rows, far_q[b], t0, head, numbers[3])
                lse, var = _softmax(r, logits[:used], (s.q, far), now, head, rules, mixed), full(like, 0)
                if filtering:
                    gather(m.keyed, s.key_rows, bare_q[b], t0, head, numbers[3])
                    var = mix(c, s, m, w, (h, head), filled, lse, mixed)
                scatter(out[0][b], t0, head, t0, mixed, s.value_rows), put(numbers, 2, 0, var)
                for i in range(count):
                    out[1][b, t0 + i, head] = numbers[2, i]
            if filtering:
                chunk.pass_on(c, s, c.mean, c.cov)
            _settle(r, ring)
        _exchange(r, new, (b, h), before + T, rules, T < 0)
        write_matrix(new[0][b, h], c.mean), write_matrix(new[1][b, h], c.cov)
