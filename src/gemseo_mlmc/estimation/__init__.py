"""The mathematics: arrays in, arrays out. Private, and free of GEMSEO."""
