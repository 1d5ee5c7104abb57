"""Why one model of the corpus could not be built."""


class BuildError(Exception):
    """One model could not be built. The others go on."""
