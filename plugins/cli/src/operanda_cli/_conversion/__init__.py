"""Copying a data set from a reader to a writer, through operators."""
