"""The operator side of the core: the contract, bounds, blocks and chains."""
