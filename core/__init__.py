"""PageRank and the SCC/CAC partition on arrays."""
