"""The paper's Algorithms 1 and 2 as printed, sharing no code with the engine."""

import numpy as np


def shifted_filter(factor, mu):
    return factor @ factor.T + mu * np.eye(len(factor))


def gfs(g, budget, available):
    """Algorithm 1, over the available nodes. Returns S and the inverse of G_S."""
    chosen = [max(available, key=lambda i: g[i, i])]
    inverse = np.array([[1 / g[chosen[0], chosen[0]]]])
    while len(chosen) < budget:
        grown = {}
        for i in available:
            if i not in chosen:
                column = inverse @ g[chosen, i]
                h = g[i, i] - g[chosen, i] @ column
                corner = inverse + np.outer(column, column) / h
                grown[i] = np.block([[corner, -column[:, None] / h], [-column / h, 1 / h]])
        best = min(grown, key=lambda i: np.trace(grown[i]))
        chosen, inverse = [*chosen, best], grown[best]
    return chosen, inverse


def exchanged(g, chosen, inverse, i, k):
    """S with k as its i-th node, and the new inverse from the two Sherman-Morrison steps."""
    j, new = chosen[i], chosen.copy()
    new[i] = k
    p = g[new, k] - g[chosen, j]
    q = p.copy()
    q[i] -= g[k, k] - g[j, j]
    middle = inverse - np.outer(inverse[:, i], p @ inverse) / (1 + p @ inverse[:, i])
    return new, middle - np.outer(middle @ q, middle[i]) / (1 + middle[i] @ q)


def gfs_ne(g, chosen, inverse, available, most_exchanges):
    """Algorithm 2: one tick."""
    unavailable = [j for j in chosen if j not in available]
    if not unavailable:
        return chosen, inverse
    for j in unavailable:
        i = chosen.index(j)
        trials = (exchanged(g, chosen, inverse, i, k) for k in available if k not in chosen)
        chosen, inverse = min(trials, key=lambda trial: np.trace(trial[1]))

    count = 0
    for i in range(len(chosen)):
        for k in [k for k in available if k not in chosen]:
            if count >= most_exchanges:
                return chosen, inverse
            trial, trial_inverse = exchanged(g, chosen, inverse, i, k)
            if np.trace(trial_inverse) < np.trace(inverse):
                count, chosen, inverse = count + 1, trial, trial_inverse
    return chosen, inverse


def total_variance(factor, mu, nodes):
    """The posterior variance of every node, summed, by the textbook formula."""
    t, nodes = factor @ factor.T, list(nodes)
    explained = t[:, nodes] @ np.linalg.solve(
        t[np.ix_(nodes, nodes)] + mu * np.eye(len(nodes)), t[nodes]
    )
    return np.trace(t - explained)
