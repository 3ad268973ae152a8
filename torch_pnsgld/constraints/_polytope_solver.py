"""The place where pickles of the first release look for `Faces`."""

from .solvers import Faces as Faces
