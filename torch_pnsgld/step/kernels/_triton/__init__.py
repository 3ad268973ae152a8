"""The fused GPU step. Importing any of its modules needs Triton, which compiles a kernel on first use."""
