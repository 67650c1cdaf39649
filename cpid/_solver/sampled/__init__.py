"""Where a mesh cannot go: fit the cost of going on along simulated paths, and bound R* by it."""
