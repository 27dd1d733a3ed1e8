"""Internal: a graph whose partition and ranks follow its changes."""
