"""What every stage uses: errors, text files, and MPI helpers."""
