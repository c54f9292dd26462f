"""The Hydra commands: read, call the library, write."""
