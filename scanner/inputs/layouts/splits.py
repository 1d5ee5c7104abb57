"""Names that mean the train, validation or test part of a data set."""

import re

# In order of preference: images that the model was not trained on come first.
_SPLITS = {
    "test": ("test", "testing", "holdout"),
    "val": ("val", "valid", "validation", "validate", "dev", "eval", "evaluation"),
    "train": ("train", "training", "trainval"),
    "extra": ("extra", "pred", "predict", "prediction", "unlabeled", "unlabelled"),
}
_FILLER = "set|dataset|data|images?|imgs?|split|files|dir|labels?"


def words(name: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name)]


def split_in(name: str) -> str | None:
    """The split that a name mentions, as `seg_train` and `trainLabels.csv` do."""
    found = {re.sub(f"({_FILLER})$", "", word) for word in words(name)}
    return next((split for split, names in _SPLITS.items() if found.intersection(names)), None)


def is_split(name: str) -> bool:
    """Whether a name says nothing else: `training_set` does not, but `test tube` does."""
    return split_in(name) is not None and sum(not re.fullmatch(_FILLER, word) for word in words(name)) == 1


def preference(name: str) -> int:
    """Lowest for the split that is best to scan with."""
    return [None, *_SPLITS].index(split_in(name))
