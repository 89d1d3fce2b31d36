"""An outcome as text, tables, figures, one HTML page and the run folder."""
