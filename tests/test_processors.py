"""What docs/clusters.md says of workers with different processors. Each compiles for a minute."""

import json
import os
from functools import cache

import numpy as np
import pytest

from cpid._jit.compiler import INSTRUCTIONS
from tests.cases import ALL_AVX2, AVX2, NO_AVX
from tests.helpers import ROOT, python

pytestmark = [
    pytest.mark.acceptance,
    pytest.mark.skipif(
        INSTRUCTIONS != "AVX-512", reason="only AVX-512 can stand in for the others"
    ),
]

_CODE = """if True:
    import json
    import cpid
    from tests.cases import MANY, REFERENCE
    from tests.helpers import beliefs

    found = {}
    for name in ("fig2b", "rare_1e-3", "poisson", "normal_up_down", "m5_symbols"):
        given = (REFERENCE | MANY)[name][0]
        solution = cpid.solve(given, 0.03 if name in MANY else 1e-3, progress=False)
        outcome = cpid.simulate(solution, 20_000, progress=False)
        found[name] = [solution.risk_lower, solution.risk_upper, outcome.risk, outcome.reduced_risk]
        found[name] += solution.value(beliefs(given)).tolist()
    print(json.dumps(found))
"""


@cache
def _results(**settings):
    return json.loads(python(_CODE, cwd=ROOT, env=os.environ | settings))


def test_the_kernels_give_the_same_bits_with_avx2():
    assert _results(**AVX2) == _results()


def test_numpy_with_avx2_changes_nothing_for_categorical_laws_and_little_for_others():
    for name, numbers in _results(**ALL_AVX2).items():
        if name in ("poisson", "normal_up_down"):
            np.testing.assert_allclose(numbers, _results()[name], rtol=1e-3)
        else:
            assert numbers == _results()[name]


def test_holding_numpy_to_avx2_makes_both_processors_agree():
    held = {key: value for key, value in ALL_AVX2.items() if key not in AVX2}
    assert _results(**held) == _results(**ALL_AVX2)


def test_a_processor_with_no_avx_gives_brackets_that_overlap():
    for name, numbers in _results(**NO_AVX).items():
        usual = _results()[name]
        assert max(numbers[0], usual[0]) <= min(numbers[1], usual[1])
        np.testing.assert_allclose(numbers[2:4], usual[2:4], rtol=0.01)
