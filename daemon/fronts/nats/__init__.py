"""Internal: replicas that follow a NATS JetStream stream, and the publisher that fills one."""
