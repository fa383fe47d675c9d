"""The preload library, and the reader of its records."""
