"""Problems with known answers, for the tests and the benchmarks."""

import numpy as np

import cpid


def categorical(*probs):
    return {"family": "categorical", "probs": list(probs)}


def normal(mean, sd=1):
    return {"family": "normal", "mean": mean, "sd": sd}


def coin(prob):
    return {"family": "bernoulli", "prob": prob}


def poisson(rate):
    return {"family": "poisson", "rate": rate}


FLAT, LOW = categorical(0.25, 0.25, 0.25, 0.25), categorical(0.4, 0.3, 0.2, 0.1)
HIGH, ENDS = categorical(0.1, 0.2, 0.3, 0.4), categorical(0.3, 0.2, 0.2, 0.3)


def table(false_alarm=50, misidentification=20, regimes=(FLAT, LOW, HIGH), **more):
    """A [problem] table; by default with the paper's laws and priors."""
    costs = {"c": 1, "false_alarm": false_alarm, "misidentification": misidentification}
    return {"p0": 0.02, "p": 0.05, "regimes": list(regimes)} | costs | more


def problem(*arguments, **more):
    return cpid.Problem.from_dict(table(*arguments, **more))


_GAPS = [
    categorical(0.5, 0.3, 0.2, 0),
    categorical(0.2, 0.3, 0.4, 0.1),
    categorical(0, 0.5, 0.45, 0.05),
]

# Each with bounds on R* that were computed independently, on fixed grids.
REFERENCE = {
    "fig2a": (problem(10, 3), 7.896155, 7.896251),
    "fig2b": (problem(50, 3), 19.880258, 19.880828),
    "fig3a": (problem(10, 10), 8.180063, 8.180151),
    "fig3b": (problem(10, [[0, 16], [4, 0]]), 8.118063, 8.118146),
    "fig4a": (problem([14, 20], 8), 11.277429, 11.27759),
    "fig4b": (problem([14, 20], 8, c=2), 12.66617, 12.666217),
    "fig5": (problem(40, 20, [FLAT, LOW, HIGH, ENDS]), 22.953438, 22.973048),
    "rare_1e-3": (problem(1000, 100, p0=0, p=1e-3), 87.103928, 87.140883),
    "rare_1e-4": (problem(1000, 100, p0=0, p=1e-4), 109.001382, 109.06015),
    "cheap_delay": (problem(100, 100, c=0.01), 0.555914, 0.556172),
    "shiryaev": (cpid.Problem.shiryaev(FLAT, LOW, p=0.01, c=0.01), 0.34839, 0.348391),
    "hypothesis_test": (problem(0, 50, p0=1), 8.437621, 8.437627),
    "zero_probabilities": (problem(20, 10, _GAPS), 8.207168, 8.207281),
    "shiryaev_normal": (
        cpid.Problem.shiryaev(normal(0), normal(1), p=0.01, c=0.01),
        0.13321,
        0.133215,
    ),
    "normal_up_down": (
        problem(50, 20, map(normal, (0, 1, -1)), p0=0, p=0.01),
        12.998616,
        13.023907,
    ),
    "poisson": (problem(50, 20, map(poisson, (3, 1, 5)), p0=0, p=0.02), 9.187065, 9.187692),
}
PAPER = ["fig2a", "fig2b", "fig3a", "fig3b", "fig4a", "fig4b"]


def spiked(m):
    """m alternatives, each of which favours a symbol of its own."""
    laws = [[0.7 / m + 0.3 * (k == j) for k in range(m)] for j in range(m)]
    return problem(regimes=[categorical(*[1 / m] * m), *(categorical(*law) for law in laws)], p0=0)


def dirichlet(m, symbols, seed=0, **more):
    """m random alternatives to a flat law."""
    laws = np.random.default_rng(seed).dirichlet([2] * symbols, m)
    return problem(regimes=[categorical(*f) for f in [[1 / symbols] * symbols, *laws]], **more)


def sensors(count, **more):
    """Any one of so many independent sensors may rise by its standard deviation."""
    cov = np.eye(count).tolist()
    means = np.eye(count + 1, count, -1).tolist()
    laws = [{"family": "multivariate_normal", "mean": mean, "cov": cov} for mean in means]
    return problem(100, 50, laws, **{"p0": 0, "p": 0.02} | more)


def normals(*means, **more):
    return {"family": "normal", "sd": 1, "states": {"mean": list(means)}} | more


_FIVE = [FLAT, LOW, HIGH, ENDS, categorical(0.2, 0.3, 0.3, 0.2), categorical(0.1, 0.4, 0.1, 0.4)]
_WORN = FLAT | {"states": {"p": [0, 0, 0.1]}, "advance": 0.1}
_SIZES = [normal(0), normals(0.5, 1, 2), normals(-0.5, -1, -2)]
_ONSET = [normal(0), normals(0.3, 0.8, 1.5, advance=0.1), normal(0, 2)]

# Each with a confidence bracket that was computed independently.
MANY = {
    "m5_symbols": (problem(40, 20, _FIVE), 25.3454, 25.4059),
    "m20_symbols": (dirichlet(20, 8), 27.7155, 27.9668),
    "m5_normal": (
        problem(regimes=[*map(normal, (0, 1, -1, 2, -2)), normal(0, 2)], p=0.01),
        11.9676,
        12.1303,
    ),
    "m20_normal": (
        problem(regimes=[normal((k + 1) // 2 * (-1) ** k / 2) for k in range(21)], p=0.01),
        19.2664,
        19.5557,
    ),
    "ten_sensors": (sensors(10), 16.2405, 16.4182),
}
HIDDEN = {
    "unknown_size": (problem(regimes=_SIZES, p0=0, p=0.02), 15.424, 15.6056),
    "wear_out": (problem(regimes=[_WORN, LOW, HIGH], p0=0), 19.721, 19.7822),
    "gradual": (problem(regimes=_ONSET, p0=0, p=0.02), 14.2739, 14.532),
}


def random_small(seed):
    """A problem that a mesh can bracket closely, and a horizon or None."""
    rng = np.random.default_rng(seed)
    m, kind = int(rng.integers(1, 3)), rng.choice(["symbols", "symbols", "normal", "poisson"])
    sizes = [1] * (m + 1)
    if kind == "symbols" and rng.random() < 0.5:
        sizes[rng.integers(m + 1)] = 2
    f = rng.dirichlet(np.ones(rng.integers(2, 6)), sum(sizes))
    f[(rng.random(f.shape) < 0.05) & (f < f.max(1, keepdims=True))] = 0
    laws = {
        "symbols": [categorical(*law / law.sum()) for law in f],
        "normal": [normal(rng.normal(), rng.uniform(0.7, 1.5)) for _ in f],
        "poisson": [poisson(rng.uniform(0.5, 12)) for _ in f],
    }[kind]
    regimes = [
        {"states": [laws.pop(), laws.pop()], "transitions": rng.dirichlet([1, 1], 2).tolist()}
        if size == 2
        else laws.pop()
        for size in sizes
    ]
    a = np.exp(rng.uniform(1, 5.5, (m + 1, m)))
    given = cpid.Problem(
        regimes=regimes,
        p0=rng.choice([0, 0, 0.05, 0.5, 1 if m > 1 else 0]),
        p=10 ** rng.uniform(-2.7, -0.7),
        nu=rng.dirichlet([2] * m),
        c=rng.uniform(0.3, 2),
        false_alarm=a[0],
        misidentification=a[1:] * (1 - np.eye(m)),
    )
    return given, int(rng.integers(2, 80)) if rng.random() < 0.2 else None


def slow_mixing(seed):
    """A rare change from two healthy states that seldom swap, and no horizon."""
    rng = np.random.default_rng([seed, 1])
    m = int(rng.integers(1, 3))
    first, second, *others = (categorical(*f) for f in rng.dirichlet([1.5] * 3, m + 2))
    healthy = {"states": [first, second], "stay": 1 - 10 ** rng.uniform(-3, -1)}
    costs = np.exp(rng.uniform(1, 5.5, 2))
    return problem(*costs, [healthy, *others], p0=0, p=10 ** rng.uniform(-3, -2.3)), None


# With these, numba compiles for a processor that has AVX2 and no more.
AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2,+lzcnt,+popcnt"}
# With these, so do NumPy and its BLAS; and with the next, all three do without AVX or fused adds.
ALL_AVX2 = AVX2 | {
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Haswell",
}
NO_AVX = {
    "NUMBA_CPU_NAME": "nehalem",
    "NUMBA_CPU_FEATURES": "+sse4.2",
    "NPY_DISABLE_CPU_FEATURES": "X86_V3 X86_V4 AVX512_ICL AVX512_SPR",
    "OPENBLAS_CORETYPE": "Nehalem",
}
