"""Internal: the HTTP and JSON front, and the console that it serves."""
