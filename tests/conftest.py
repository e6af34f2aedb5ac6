import gc
import os

# Set before NumPy loads, and inherited by subprocesses: test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

# Imports and collection make many lasting objects, which each full sweep would walk again.
gc.disable()


def pytest_collection_finish():
    gc.freeze()
    gc.enable()
