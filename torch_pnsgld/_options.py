"""Where pickled samplers of versions 1 and 2 look for the class of their groups."""

from .optimizer import GroupOptions as GroupOptions
