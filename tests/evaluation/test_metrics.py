"""Each measure against its definition, written out with loops."""

from itertools import permutations
from math import log2

import numpy as np
import pytest

from stream_isvd.evaluation.metrics import average_precision, recall_and_ndcg, without_noise
from stream_isvd.model.accuracy import auc


def scores(seed):
    """Few levels give many ties."""
    rng = np.random.default_rng(seed)
    levels = rng.choice([1, 3, 1000])
    return [rng.integers(levels, size=rng.integers(1, 40)).astype(float) for _ in range(2)]


@pytest.mark.parametrize("seed", range(20))
def test_average_precision_is_the_area_under_the_precision_recall_steps(seed):
    positive, negative = scores(seed)
    area = recall = 0.0
    for threshold in sorted({*positive, *negative}, reverse=True):
        true, false = sum(positive >= threshold), sum(negative >= threshold)
        area += (true / len(positive) - recall) * true / (true + false)
        recall = true / len(positive)
    assert average_precision(positive, negative) == pytest.approx(area)


@pytest.mark.parametrize("seed", range(20))
def test_auc_is_the_share_of_pairs_in_the_right_order(seed):
    positive, negative = scores(seed)
    wins = [1 if p > n else 0.5 if p == n else 0 for p in positive for n in negative]
    assert auc(positive, negative) == pytest.approx(np.mean(wins))


@pytest.mark.parametrize("n", [1, 3, 10])
def test_recall_and_ndcg_are_the_mean_over_every_order_of_tied_items(n):
    rng = np.random.default_rng(n)
    table = rng.choice([-np.inf, -1, 0, 0, 2, 2.5, 7], (25, 6))
    relevant = rng.random(table.shape) < 0.4
    relevant[np.arange(25), rng.integers(6, size=25)] = True
    expected = []
    for row, wanted in zip(table.tolist(), relevant.tolist(), strict=True):
        orders = [o for o in permutations(range(6)) if [row[i] for i in o] == sorted(row, reverse=True)]
        ideal = sum(1 / log2(place + 2) for place in range(min(n, sum(wanted))))
        hits = [[place for place, item in enumerate(order[:n]) if wanted[item]] for order in orders]
        recall = np.mean([len(places) for places in hits]) / sum(wanted)
        expected.append((recall, np.mean([sum(1 / log2(p + 2) for p in places) for places in hits]) / ideal))
    np.testing.assert_allclose(np.column_stack(recall_and_ndcg(table, relevant, n)), expected)


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_rounding_noise_ties_at_any_scale_and_small_scores_do_not(scale):
    assert auc(*without_noise(scale * np.array([1, 1e-17]), scale * np.array([-1e-17]))) == 0.75
    assert auc(*without_noise(scale * np.array([1, 1e-9]), scale * np.array([-1e-9]))) == 1
