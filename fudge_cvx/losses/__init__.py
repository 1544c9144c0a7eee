"""The `Loss` protocol, and the built-in losses."""
