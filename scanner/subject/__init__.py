"""Classifier and pixels -> a Subject that detectors can trust: preprocessing, preflight, device and clock."""
