"""The calibrated potential: fitted on a pilot cloud, and right at any τ for any swimmer."""
