"""Trigger reverse-engineering: the loops, the families of triggers that they search, and which classes to search."""
