"""Model components and the step methods that sample them."""
