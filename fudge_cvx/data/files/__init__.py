"""Readers for tables, array files and the UCI EEG database, and atomic writing."""
