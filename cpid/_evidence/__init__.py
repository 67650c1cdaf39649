"""From a stream's rows to evidence, and from evidence to a trained rule's decision.

`protocol.py` says what a model of evidence is. Each model is one file, with its fitting, its
scoring and the check of its saved form. A file imports SciPy and scikit-learn only inside `fit`,
so that a monitor starts quickly.
"""
