"""A package, so that its control plane stops before the tests that measure time begin."""
