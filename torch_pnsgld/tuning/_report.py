"""The place where pickles of the first release look for `Report`."""

from ..sampling import Report as Report
