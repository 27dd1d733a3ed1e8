"""Internal: edge files in and rank files out."""
