"""Trigger reverse-engineering: L-RED's loop, and the two kinds of trigger that it can grow."""
