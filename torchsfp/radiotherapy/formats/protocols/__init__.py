"""Clinical protocols as planning systems and their scripts write them."""
