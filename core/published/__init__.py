"""Internal: the ranks of one revision, as readers see them."""
