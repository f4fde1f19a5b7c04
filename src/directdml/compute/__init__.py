"""Where work runs: rows in memory or on Dask behind one interface, threads and progress."""
