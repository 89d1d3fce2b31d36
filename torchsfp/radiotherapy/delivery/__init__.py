"""Step-and-shoot apertures: what leaves can form, and the search for good ones."""
