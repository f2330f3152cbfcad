"""Rows in the partitions of a Dask DataFrame, and passes over them as Dask graphs."""
