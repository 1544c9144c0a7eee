"""`Fit` and `Path`, where labels go back on, and saved fits."""
