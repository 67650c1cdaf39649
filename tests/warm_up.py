"""Fill the compile cache: ``python -m tests.warm_up M...``, for these numbers of alternatives."""

import sys

import cpid


def warm_up(m):
    coins = [{"family": "bernoulli", "prob": 0.1 + 0.8 * k / m} for k in range(m + 1)]
    problem = cpid.Problem(regimes=coins, p=0.2, c=1, false_alarm=3, misidentification=1)
    method = "sampled" if m > 4 else "mesh"
    solution = cpid.solve(problem, 0.05, method=method, progress=False)
    solution.value(problem.start)
    cpid.simulate(solution, 100, progress=False)


if __name__ == "__main__":
    for count in sys.argv[1:]:
        warm_up(int(count))
