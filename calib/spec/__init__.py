"""TOML files to checked, frozen objects, and the expression language. Knows nothing of JAX."""
