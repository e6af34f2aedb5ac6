"""An objective and rows on a flat vector, and their transforms."""
