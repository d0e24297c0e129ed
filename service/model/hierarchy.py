"""Hierarchical risk parity (Lopez de Prado, 2016).

Clustering puts the assets in an order in which similar ones are neighbours. That order is then
halved again and again, and each half gets a share of its parent's weight in inverse proportion
to its variance.
"""

import numpy as np

from service.model.arrays import Indices, Matrix, Vector


def hierarchical_weights(covariance: Matrix) -> Vector:
    """Long-only weights that sum to one. Every asset must have a positive variance."""
    weights, clusters = np.ones(len(covariance)), [_leaf_order(covariance)]
    while clusters:
        if (cluster := clusters.pop()).size > 1:
            halves = np.split(cluster, [cluster.size // 2])
            variances = np.array([_cluster_variance(covariance, half) for half in halves])
            shares = variances[::-1] / variances.sum() if variances.any() else (0.5, 0.5)
            for half, share in zip(halves, shares, strict=True):
                weights[half] *= share
            clusters += halves
    return weights


def _leaf_order(covariance: Matrix) -> Indices:
    """The order of the leaves under single linkage. Two assets are as far apart as their rows of
    the matrix sqrt((1 - correlation) / 2)."""
    from scipy.cluster.hierarchy import leaves_list, linkage  # slow to import
    from scipy.spatial.distance import pdist

    if len(covariance) == 1:
        return np.zeros(1, np.int64)
    volatility = np.sqrt(covariance.diagonal())
    distances = np.sqrt(np.clip((1 - covariance / np.outer(volatility, volatility)) / 2, 0, 1))
    np.fill_diagonal(distances, 0.0)
    return leaves_list(linkage(pdist(distances), "single")).astype(np.int64)


def _cluster_variance(covariance: Matrix, members: Indices) -> float:
    """The variance of the members' inverse-variance portfolio."""
    part = covariance[np.ix_(members, members)]
    weights = 1 / part.diagonal()
    return max(float(weights @ part @ weights / weights.sum() ** 2), 0.0)
