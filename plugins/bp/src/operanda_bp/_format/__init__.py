"""BP5 and our checksum file, from bytes to records and back. Nothing here touches a file."""
