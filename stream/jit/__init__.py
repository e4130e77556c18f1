"""How kernels are compiled and loaded. Other code uses only the decorators in `stream.compiled`."""
