"""Fields within bounds: the nearest point of a box, in the posterior's own metric."""
