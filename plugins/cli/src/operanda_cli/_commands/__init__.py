"""A module for each built-in command, with a function of the same name."""
