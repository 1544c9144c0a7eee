"""One small reader for each format, behind `read.read_curves`; and atomic writing."""
