"""The estimators beside monotone boosted trees, on real tables."""
