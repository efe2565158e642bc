"""Map outlines, projected to kilometres."""
