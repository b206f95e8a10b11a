"""Many instances at once: sweeps and suites, on local processes or a cluster."""
