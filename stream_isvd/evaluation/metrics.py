"""Accuracy measures. Tied scores earn no credit from the order in which they are given."""

import numpy as np

from stream_isvd.arrays import Mask, Matrix, Vector

NOISE_RTOL = 1e-14


def without_noise(positive: Vector, negative: Vector) -> tuple[Vector, Vector]:
    """Scores that are zero but for rounding, as a node with no out-edge gets, become equal."""
    floor = NOISE_RTOL * max(np.abs(positive).max(), np.abs(negative).max())
    return np.where(np.abs(positive) > floor, positive, 0), np.where(np.abs(negative) > floor, negative, 0)


def average_precision(positive: Vector, negative: Vector) -> float:
    """The mean, over the positives, of the precision among all that score at least as high."""
    hits = len(positive) - np.searchsorted(np.sort(positive), positive)
    misses = len(negative) - np.searchsorted(np.sort(negative), positive)
    return float(np.mean(hits / (hits + misses)))


def recall_and_ndcg(scores: Matrix, relevant: Mask, n: int) -> tuple[Vector, Vector]:
    """Recall and NDCG of each row's n best columns. Every row must have a relevant column.

    Columns with equal scores share their places, which gives the mean over all their orders.
    """
    n = min(n, scores.shape[1])
    discounts = 1 / np.log2(np.arange(n) + 2)
    best = -np.sort(np.partition(-scores, n - 1, axis=1)[:, :n], axis=1)
    gains = np.empty(best.shape)
    for place in range(n):
        tied = scores == best[:, place, None]
        gains[:, place] = np.count_nonzero(tied & relevant, axis=1) / np.count_nonzero(tied, axis=1)
    wanted = relevant.sum(axis=1)
    return gains.sum(axis=1) / wanted, gains @ discounts / discounts.cumsum()[np.minimum(wanted, n) - 1]
