"""Limits on input, set well above real use. Past one, the input is refused at once. `docs/limits.md` lists them."""

TOML_BYTES = 1_000_000
EXPRESSION_LENGTH = 4_000
EXPRESSION_DEPTH = 100
PHASES = 200
TIME_STEPS = 20_000
SCENARIOS = 200
CHAINS = 64
DRAWS = 1_000_000  # over all chains
STORED_VALUES = 200_000_000  # draws times reports, or draws times days times quantities
