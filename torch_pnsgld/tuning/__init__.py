"""Choosing `lr`, `delta` and the skew from a warm-up."""

from ._report import Report

__all__ = ["Report"]
