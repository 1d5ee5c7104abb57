"""Evidence -> findings and a verdict. Every threshold is here, and nothing here imports torch."""
