"""The uncertain inputs: their laws, streams of points, and importance samples."""
