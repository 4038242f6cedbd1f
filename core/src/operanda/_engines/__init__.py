"""The engine side of the core: the contracts, the data model and selections."""
