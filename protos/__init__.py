"""`rankd.proto` and the code generated from it."""
