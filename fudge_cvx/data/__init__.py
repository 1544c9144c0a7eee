"""Labelled arrays in and out: curves, scores, files and simulation models."""
