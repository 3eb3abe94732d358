"""Effect modification: doubly robust scores, their projections, and a DR-learner of conditional effects."""
