"""Vector mathematics, the compiler's settings, and the bridge from kernels to PyTensor."""
