"""A fit as labelled tables and as text."""
