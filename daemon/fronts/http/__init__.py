"""Internal: the HTTP front: JSON, server-sent events, the OpenAPI document and the console."""
