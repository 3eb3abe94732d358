"""The answer: `Result`, its diagnostics, its display and its stored form."""
