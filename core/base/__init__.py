"""Internal: arrays, CSR graphs, compilation, and the rules for names, weights and settings."""
