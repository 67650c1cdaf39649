"""The simulation's compiled code: running rules on batches of paths, and adding up their costs."""
