"""The conditional distribution function of one target, by summing over partitions."""

import numpy as np
from scipy import stats


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for place in range(len(rest)):
            yield [*rest[:place], [items[0], *rest[place]], *rest[place + 1 :]]


def block_weight(gamma, z, block):
    """The intensity of functions that hit z on the block and stay below z elsewhere."""
    anchor, hit = block[0], block[1:]
    free = [a for a in range(len(z)) if a not in block]
    covariance = gamma[anchor][:, None] + gamma[anchor] - gamma
    gap, weight = z - z[anchor] + gamma[anchor], np.exp(-z[anchor])
    mean, rest = np.zeros(len(free)), covariance[np.ix_(free, free)]
    if hit:
        own, across = covariance[np.ix_(hit, hit)], covariance[np.ix_(free, hit)]
        weight *= stats.multivariate_normal(cov=own).pdf(gap[hit])
        mean, rest = (
            across @ np.linalg.solve(own, gap[hit]),
            rest - across @ np.linalg.solve(own, across.T),
        )
    return weight * (stats.multivariate_normal(mean, rest, seed=0).cdf(gap[free]) if free else 1.0)


def density(gamma, z, given):
    exponent = sum(block_weight(gamma, z, [a]) for a in range(len(z)))
    weights = (
        np.prod([block_weight(gamma, z, block) for block in p])
        for p in partitions(list(range(given)))
    )
    return np.exp(-exponent) * sum(weights)


def conditional_cdf(gamma, values, level):
    k = len(values)
    return density(gamma, np.append(values, level), k) / density(
        gamma[:k, :k], np.asarray(values), k
    )
