"""From a log-density in many dimensions to a target, by way of SMC draws."""
