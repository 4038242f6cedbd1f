"""Writing BP5 to disk, alone or under MPI."""
