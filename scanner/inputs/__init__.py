"""Images, labels and preprocessing: from what the user has to pixels in [0, 1] with class indices."""
