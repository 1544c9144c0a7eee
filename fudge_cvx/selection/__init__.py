"""Choosing a penalty's size, and measuring how far to trust the graph."""
