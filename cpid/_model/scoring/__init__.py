"""A trained model as a problem that can be solved, where costs are stated.

The problem observes a *score* for each state after the change. Its laws say that the scores are
independent and standard normal, except that the true state's is shifted by its *strength*. Each
score is computed so that its log-likelihood ratio under those laws is the model's evidence. The
belief is then right, but the risks are only those of an idealised stream.
"""
