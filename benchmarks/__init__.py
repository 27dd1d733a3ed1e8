"""Speed and memory against the peers, run by `make bench`."""
