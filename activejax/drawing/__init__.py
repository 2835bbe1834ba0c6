"""Pictures of runs and protocols."""
