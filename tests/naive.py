"""Slow, obvious versions of what the kernels compute, straight from the paper."""

import numpy as np


def laws(problem):
    """f_i(x), by symbol and regime, for a problem whose regimes are all categorical."""
    return np.array([regime.probs for regime in problem.regimes]).T


def joint(problem, pi, likelihood):
    """(D_0, ..., D_M)(pi, x)."""
    changed = [(pi[i] + pi[0] * problem.p * problem.nu[i - 1]) for i in range(1, len(pi))]
    return np.array([(1 - problem.p) * pi[0], *changed]) * likelihood


def posterior(problem, pi, likelihood):
    d = joint(problem, pi, likelihood)
    return d / d.sum()


def truncated_value(problem, pi, steps):
    """(M^N h)(pi), by listing every history."""
    h = min(pi @ problem.a)
    if steps == 0:
        return h
    successors = [joint(problem, pi, likelihood) for likelihood in laws(problem)]
    onward = sum(
        d.sum() * truncated_value(problem, d / d.sum(), steps - 1) for d in successors if d.sum()
    )
    return min(h, (problem.c * np.array(pi[1:])).sum() + onward)


def realised_cost(solution, rng):
    """Equation (1) on one path."""
    problem, f = solution.problem, laws(solution.problem)
    theta = 0 if rng.random() < problem.p0 else rng.geometric(problem.p)
    mu, pi, n = 1 + rng.choice(problem.M, p=problem.nu), problem.start, 0
    while not (decision := solution.decide(pi)):
        n += 1
        pi = posterior(problem, pi, f[rng.choice(len(f), p=f[:, mu if n >= theta else 0])])
    c = np.broadcast_to(problem.c, problem.M)[mu - 1]
    return c * max(n - theta, 0) + problem.a[mu if n >= theta else 0, decision - 1]


def likeliest_change(problem, likelihoods, j):
    """The theta with the largest joint probability with mu = j and these observations."""
    n = len(likelihoods)
    priors = [problem.p0] + [
        (1 - problem.p0) * (1 - problem.p) ** (t - 1) * problem.p for t in range(1, n + 1)
    ]
    fits = [
        np.prod([row[j if k >= t else 0] for k, row in enumerate(likelihoods, 1)])
        for t in range(n + 1)
    ]
    return int(np.argmax(np.multiply(priors, fits)))
