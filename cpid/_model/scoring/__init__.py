"""From a stream's raw rows to the scores that a trained problem observes.

Real rows are neither independent nor of a known law. A *scorer* turns them into *evidence*: for
each state after the change, a log-likelihood ratio against the healthy regime, weighted down as far
as held-out rows showed to be needed. `table.Scoring` puts the scorers of a problem together.
"""
