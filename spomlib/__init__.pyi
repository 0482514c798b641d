from .inference.counts import Counts as Counts
