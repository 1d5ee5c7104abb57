"""Real image classifiers from public repositories, rebuilt from a manifest. See docs/corpus.md."""
