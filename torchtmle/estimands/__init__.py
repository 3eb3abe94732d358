"""The question: what to estimate, under which interventions, and for whom."""
