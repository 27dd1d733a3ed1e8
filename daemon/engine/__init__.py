"""Internal: joins the live graph and the store."""
