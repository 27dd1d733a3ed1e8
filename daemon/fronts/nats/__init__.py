"""Internal: replicas that follow a NATS JetStream stream, and publishing to one."""
