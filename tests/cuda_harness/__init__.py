"""CuPy without a GPU: a stand-in for the module, whose raw kernels run on the CPU."""
