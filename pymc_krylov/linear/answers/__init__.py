"""What users ask of a posterior: spreads, predictions, checks and designs."""
