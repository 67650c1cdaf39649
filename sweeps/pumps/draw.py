"""Draw the made-up recordings in this folder again: python sweeps/pumps/draw.py"""

from pathlib import Path

import numpy as np
import pandas as pd

ROWS = 700
# How each fault moves the mean flow and the mean vibration.
FAULTS = {"clog": (-1.5, 0.0), "bearing": (0.0, 0.6)}

rng = np.random.default_rng(0)
for k in range(12):
    fault, onset = list(FAULTS)[k % 2], int(rng.integers(450, 600))
    changed = np.arange(ROWS) >= onset
    # Each pump has its own level, and its readings are noisy.
    x = rng.normal([50, 4], [0.3, 0.1]) + rng.normal(0, [1, 0.4], (ROWS, 2))
    x += changed[:, None] * FAULTS[fault]
    rows = pd.DataFrame(x.round(1), columns=["flow", "vibration"])
    rows["state"] = np.where(changed, fault, "ok")
    rows.to_csv(Path(__file__).with_name(f"{'old' if k < 8 else 'new'}_{k:02}.csv"), index=False)
