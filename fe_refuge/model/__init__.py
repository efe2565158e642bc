"""Stage 2: births and deaths on one site. Models know no meshes."""
