"""One-to-one matching on sparse graphs: the best matching, and how probable each pair is."""
