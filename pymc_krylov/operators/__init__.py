"""Linear operators that act on blocks of vectors."""
