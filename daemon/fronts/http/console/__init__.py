"""Internal: the console's page, scripts and styles, which are served as they are."""
