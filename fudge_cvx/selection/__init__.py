"""Choosing a penalty's size from the data."""
