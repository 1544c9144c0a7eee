"""Sums of simple functions of sparse affine maps, and two ways to minimise with them."""
