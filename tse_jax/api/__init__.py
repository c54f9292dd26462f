"""The public verbs: take paths or objects, check them, call the layers above."""
