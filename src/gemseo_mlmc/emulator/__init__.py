"""The posterior of a hierarchy, and the estimates that are read off its draws."""
