"""The Zarr store of a sweep: where it is, who may write to it, and its blocks."""
