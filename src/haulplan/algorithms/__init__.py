"""Algorithms for scheduling and distributing data, as a library that needs nothing else of haulplan.

They follow sections 3 to 5 of Andreica, Tirsa, Tapus, Pop and Dobre, "Towards a Centralized Scheduling
Framework for Communication Flows in Distributed Systems"; docs/algorithms.md lists where they differ.

Slots and vertices count from 0, and a range of slots includes both of its ends. Integers of any size and
fractions are computed exactly. Floats are accepted unless a function says otherwise, and round as floats do.
"""

from haulplan.algorithms._checks import InvalidProblemError

__all__ = ["InvalidProblemError"]
