import os

# Before NumPy loads: tests start MPI jobs, and threads would fight with them over the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
