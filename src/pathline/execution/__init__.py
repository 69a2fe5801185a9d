"""Where blocks of work run and wait: the journal, the spool and Dask."""
