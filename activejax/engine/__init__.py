"""Running a method: the scan, its chunks and devices, and what it returns."""
