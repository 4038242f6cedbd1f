"""What stands behind the adios2 classes, whose modules bear the names that adios2 gives them."""
