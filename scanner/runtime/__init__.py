"""Device, precision, threads and clock: how a gradient is taken. Knows nothing of backdoors."""
