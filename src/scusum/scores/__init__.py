"""Score models and the estimators of their Hyvärinen scores."""
