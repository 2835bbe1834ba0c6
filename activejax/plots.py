"""Pictures of runs. Figures are made without pyplot: call `.savefig(path)`, or show one in a notebook."""

from activejax.drawing.figures import animate, losses, snapshots

__all__ = ["animate", "losses", "snapshots"]
