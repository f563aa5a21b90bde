"""The surrogates of the named algorithms: polynomial chaos, Taylor, and GEMSEO's regressors."""
