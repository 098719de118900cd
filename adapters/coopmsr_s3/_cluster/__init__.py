"""Repair jobs on Dask. Only this folder imports it, and only a job that asks for it loads this."""
