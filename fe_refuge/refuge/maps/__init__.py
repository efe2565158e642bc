"""Map outlines and rasters, projected to kilometres."""
