"""Treatment regimes: static and dynamic rules at baseline, strategies over time, and target trial emulation."""
