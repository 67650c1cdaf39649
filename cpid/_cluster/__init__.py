"""Running a sweep on Dask workers. Nothing here knows of Prefect."""
