"""Many fits of one design. Knows nothing of their insides."""
