"""A store's results as an xarray dataset, and the queries on them."""
