"""Many models: finding them, and running each in a process of its own, here or on a cluster."""
