"""The error of a difference between two rules that ran on the same paths."""

import numpy as np

import cpid
from tests.helpers import solved


def test_paired_errors_match_the_spread_over_seeds():
    runs = [cpid.compare_rules(solved("fig2b"), {"cusum": 3.0}, 1000, seed) for seed in range(40)]
    for name in ("risk", "false_alarm_rate", "delay"):
        spread = np.std([run[name][1] - run[name][0] for run in runs], ddof=1)
        stated = np.mean([run[f"{name}_paired_se"][1] for run in runs])
        # Forty runs know their own spread to 11%.
        assert 0.7 < stated / spread < 1.4
    assert runs[0].delay_paired_se[0] == 0
