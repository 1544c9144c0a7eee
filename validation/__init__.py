"""The evidence: the paper's experiments, checks against peers, and benchmarks."""
