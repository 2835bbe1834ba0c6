"""Pictures in two halves: the numbers to show, and their drawing."""
