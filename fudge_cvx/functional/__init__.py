"""From curves to scores: filters, bases, smoothing and pooled FPCA."""
