"""The place where pickles of the first release look for `Faces`."""

from .solvers._polytope import Faces as Faces
