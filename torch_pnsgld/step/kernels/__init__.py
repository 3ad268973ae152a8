"""The fused steps for a CPU and a GPU."""

from ._choice import choose as choose
