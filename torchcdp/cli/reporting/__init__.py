"""From a model and its test rows to figures, text, pictures and files."""
