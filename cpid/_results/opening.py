"""From a store to its dataset."""

import xarray as xr

import cpid._results.accessor  # noqa: F401  It adds `.cpid` to datasets.
from cpid._store.location import Location, PathLike
from cpid._store.store import Store

ResultsLike = PathLike | xr.Dataset


def open_store(store: PathLike) -> xr.Dataset:
    """Open a sweep's results, finished or not. Values are read when they are used.

    Args:
        store: A folder, a zip archive of one, or an s3:// URL.

    Returns:
        The dataset that `xarray.open_zarr` gives, with the queries of `.cpid`.

    Examples:
        >>> cpid.open_store("results.zarr").risk.dims
        ('c', 'false_alarm')
    """
    return dataset_of(Store(Location.of(store)))


def dataset_of(store: Store) -> xr.Dataset:
    dataset: xr.Dataset = xr.open_zarr(store.location.files.zarr(), zarr_format=3)
    # Format 1 reads as NumPy's text type, which cannot hold the NaN that `where` puts in.
    if "error" in dataset and dataset.error.dtype != object:
        dataset["error"] = dataset.error.astype(object)
    dataset.encoding["source"] = store.location.url
    return dataset


def as_dataset(results: ResultsLike) -> xr.Dataset:
    return results if isinstance(results, xr.Dataset) else open_store(results)
