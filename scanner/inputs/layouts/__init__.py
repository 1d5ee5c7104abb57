"""One reader for each way to keep an image set. `scanner.inputs.listing` has the table of them."""
