"""The ways to take one GEMM. Each has its own planning and memory model, and checks its own result."""
