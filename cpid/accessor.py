"""Importing this module, or calling `cpid.open_store`, adds `.cpid` to every xarray dataset."""

from cpid._results.accessor import SweepAccessor

__all__ = ["SweepAccessor"]
