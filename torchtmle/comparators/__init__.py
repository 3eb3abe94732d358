"""The estimators that are shown beside the TMLE and fit no outcome model."""
