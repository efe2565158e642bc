"""H as a sum of terms, with its derivatives on the mesh and on a basis."""
