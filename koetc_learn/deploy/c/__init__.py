"""From torch operations to C: `tracing` records a `program`, `source` spells it, and `export` wraps it."""
