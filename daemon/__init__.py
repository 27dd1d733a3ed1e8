"""The daemon, its client and the command line. `rankd.daemon.client` is public; the rest is internal."""
