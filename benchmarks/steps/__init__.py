"""The cost of a step beside other samplers and optimizers: python -m benchmarks.steps"""
