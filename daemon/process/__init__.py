"""Internal: the `rankd serve` process: its start and stop, log and metrics."""
