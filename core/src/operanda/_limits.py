"""Limits on what is written and read. docs/reliability.md has the table."""

MAX_DIMENSIONS = 32
MAX_NAME_BYTES = 4096
MAX_CHAIN_LENGTH = 16
MAX_SPEC_CHARACTERS = 65536
MAX_ARRAY_BYTES = 2**62
