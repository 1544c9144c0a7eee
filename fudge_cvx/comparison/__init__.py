"""Methods side by side, on the same simulated draws."""
