"""Fits a plastic material to the files of a test machine."""
