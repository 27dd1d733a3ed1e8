"""Internal: from events to edits of the live graph: increments, replaces, fading and expiry."""
