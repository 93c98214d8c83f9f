"""One folder for each way in, beside `modjax.torch`. None knows how work is cut up."""
