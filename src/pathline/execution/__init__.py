"""Where blocks of work run and their rows wait: here or on Dask's workers, in a spool, in the journal."""
