"""The batched sampling driver."""
