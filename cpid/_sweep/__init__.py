"""A sweep as data: its spec, its grid of configurations, and the Zarr store of its results."""
