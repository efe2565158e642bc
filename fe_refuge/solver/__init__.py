"""From a case to its instantons: meshes refined to the tolerance, strategies and checkpoints."""
