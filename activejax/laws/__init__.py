"""Laws give the drift, one file for each. They know nothing of steps, chunks or grids."""
