"""Where a mesh is too coarse: planes at simulated beliefs, and rules tuned by simulation."""
