"""The public calls that run a method: `sample`, `simulation`, `forward`, `force` and `potential`."""
