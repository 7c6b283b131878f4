"""Small counts, with an innovation and its thinnings drawn several at a time."""
