"""Where a field lives: grids, scattered sites, the sphere, and products of them."""
